from pathlib import Path

import pytest
import torch

import torchicc
from torchicc.checkpoints import save
from torchicc.experiments.output.folder import fingerprint
from torchicc.links import DirtyPaper, ICCLink
from torchicc.results.records import read_record, recorded_points
from torchicc.simulation import read_results, simulate

CONFIG = {"_target_": "torchicc.links.ICCLink"}


@pytest.fixture
def path(tmp_path):
    save(tmp_path / "link.pt", ICCLink(transmitter=DirtyPaper(scale=1.5)), CONFIG)
    return tmp_path / "link.pt"


def test_round_trip_with_another_size(path):
    link = torchicc.load(path, num_users=3)
    assert link.num_users == 3 and link.transmitter.scale().item() == pytest.approx(1.5)
    assert torch.load(path, weights_only=True)["format_version"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99"),
        ({"format": None}, "not written by torchicc"),
        ({"config": {"_target_": "builtins.print"}}, "not a stage of torchicc"),
        ({"config": {"_target_": "torchicc.channels.add_noise"}}, "not a stage of torchicc"),
        ({"state_dict": {}}, "transmitter.alpha.raw is absent"),
        ({"notes": range(3)}, "more than tensors and plain values"),
    ],
)
def test_a_foreign_file_is_refused(path, change, message):
    torch.save(torch.load(path, weights_only=True) | change, path)
    with pytest.raises(ValueError, match=message):
        torchicc.load(path)


def test_a_truncated_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="truncated"):
        torchicc.load(path)


def test_own_classes_need_permission(tmp_path):
    class Mine(ICCLink):
        pass

    save(tmp_path / "mine.pt", Mine(), {"_target_": "lab.Mine"})
    assert isinstance(torchicc.load(tmp_path / "mine.pt", allow=[Mine]), Mine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "snr_db", "metric", "limit"),
    [
        ("dirty_paper", 6, "ber", 1e-2),  # the paper has 4e-2
        ("dirty_paper_ep", 6, "ber", 3e-3),
        ("analog", 8, "mse", 0.45),
        ("massive", -8, "ber", 1e-2),
        ("mimo", 10, "ber", 5e-3),
        ("mimo_ep", 10, "ber", 3e-3),
        ("mimo_16qam_ep", 20, "ser", 1.7e-2),  # published EP has 2.07e-2
    ],
)
def test_shipped_links_keep_their_error_rates(name, snr_db, metric, limit):
    link = torchicc.pretrained(name)
    most = 4096 if metric == "mse" else 100_000  # which need not wait for errors in the data
    budget = {"min_errors": 100, "batch_size": 128, "max_blocks": most}
    points = simulate({name: link}, [snr_db], progress=False, **budget)
    assert next(point.value for point in points if point.metric == metric) < limit


@pytest.mark.parametrize(("name", "snr_db"), [("maximum", 17.0), ("median", 18.5)])
def test_shipped_function_codes_keep_their_errors(name, snr_db):
    link = torchicc.pretrained(name)
    draw = link.draw(torch.full((16384,), snr_db), generator=torchicc.stream(0, "test"))
    with torch.no_grad():
        assert link(draw).metrics["nmse"].mean() < 1e-2


def test_an_unknown_name_gets_the_list():
    with pytest.raises(ValueError, match="one of analog, dirty_paper"):
        torchicc.pretrained("paper")


def test_files_of_format_version_1_open_whole():
    folder = Path(__file__).parent / "released/v1"
    stored, record = read_results(folder / "results.csv"), read_record(folder)
    assert [p.value for p in recorded_points(record)] == pytest.approx([p.value for p in stored])
    link = torchicc.load(folder / "learned.pt")
    assert fingerprint(link.state_dict()) == record["systems"]["learned"]["weights"]
    again = simulate({"learned": link}, [4], max_blocks=4096, progress=False)
    assert [p.value for p in again] == pytest.approx([p.value for p in stored], rel=0.02)
