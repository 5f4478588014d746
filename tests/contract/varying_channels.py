from torchicc import channels


def cases(kit):
    return {
        "Jakes": kit.channel(lambda: channels.Jakes(channels.Kronecker())),
        "TappedDelayLine": kit.channel(
            lambda: channels.TappedDelayLine([0, 0.1], num_subcarriers=2, doppler=0.1)
        ),
        "RecordedSequence": kit.channel(
            lambda: channels.RecordedSequence("h.npy", test_fraction=0.5)
        ),
        "TDL": kit.channel(channels.TDL),
        "UMi": kit.channel(channels.UMi),
    }
