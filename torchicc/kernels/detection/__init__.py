"""The fused twins of the detectors in `torchicc.detection`."""
