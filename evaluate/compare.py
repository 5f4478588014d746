"""Gather runs, sweeps or results files into one table and one plot per metric."""

from torchicc.experiments.cli import compare_command

if __name__ == "__main__":
    compare_command()
