"""Scores `pooled_tracker` on FluSight, and the nowcast on Germany's admissions, as known at the time.

python -m benchmarks.real_time [flusight] [germany] [tracker] [--cluster local] [--threads N] [--every N]
"""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import epigen

HUB = Path(__file__).resolve().parents[2] / "shared" / "data" / "hub"
SEASONS = {"2023-08-26": "2024-06-30", "2024-11-02": "2025-06-30"}  # from the model's start
GERMAN_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def flusight(arguments: argparse.Namespace) -> None:
    folder = HUB / "flusight"
    people = pd.read_csv(folder / "populations.csv", index_col="location")["population"].drop("US")
    origins = pd.read_csv(folder / "origins.csv")["origin"]
    model = epigen.load("pooled_tracker", dims={"location": list(people.index)})
    for start, end in SEASONS.items():
        tested = model.backtest(
            folder / "vintages.csv",
            {"count": "admissions"},
            origins=origins[origins.between(start, end)].tolist()[:: arguments.every],
            days=28,
            start=start,
            params={"population": people},
            nowcast=True,
            method="laplace",
            draws=1000,
            seed=1,
            against=folder / "scores.csv",
            threads=arguments.threads,
            cluster=arguments.cluster,
        )
        print(tested, end="\n\n", flush=True)


def germany(arguments: argparse.Namespace) -> None:
    """The hub's rounds are on Thursdays, four days after their last week's end."""
    folder = HUB / "germany"
    versions, final, scores = (
        pd.read_csv(folder / f"{name}.csv").query("age_group == '00+'")
        for name in ("vintages", "final", "scores")
    )
    truth = final.set_index(pd.to_datetime(final["date"]))["admissions"]
    theirs = scores.query("model == 'KIT-simple_nowcast'")
    origins = theirs["origin"].unique()[:: arguments.every]
    ours = []
    for origin in pd.to_datetime(origins):
        completed = epigen.nowcast(versions, as_of=origin + pd.Timedelta(days=4), seed=1)
        quantiles = np.log1p(completed.quantiles("admissions", GERMAN_LEVELS.tolist()))[:, -4:]
        observed = np.log1p(truth[pd.DatetimeIndex(completed.dates)[-4:]].to_numpy())
        ours.append(2 * np.mean(((observed < quantiles) - GERMAN_LEVELS[:, None]) * (quantiles - observed)))
    reference = theirs[theirs["origin"].isin(origins)]["log_wis"].mean()
    print(f"Germany, {len(ours)} rounds: log WIS {np.mean(ours):.4f}, and KIT-simple_nowcast {reference:.4f}")


def tracker(arguments: argparse.Namespace) -> None:
    """Scores `tracker` on Germany's admissions without the nowcast, and with it."""
    folder = HUB / "germany"
    origins = pd.read_csv(folder / "scores.csv").query("model == 'KIT-MeanEnsemble'")["origin"].unique()
    for nowcast in (False, True):
        scores = [
            epigen.load("tracker")
            .backtest(
                folder / "vintages.csv",
                {"count": "admissions"},
                origins=origin,
                days=28,
                where={"age_group": "00+"},
                start=str((pd.Timestamp(origin) - pd.Timedelta(weeks=20)).date()),
                params={"population": 83e6},
                nowcast=nowcast,
                method="laplace",
                draws=1000,
                seed=1,
                threads=arguments.threads,
            )
            .scores
            for origin in origins[:: arguments.every]
        ]
        print(
            f"tracker, {len(scores)} rounds, nowcast={nowcast}: log WIS"
            f" {pd.concat(scores)['log_wis'].mean():.3f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["germany", "tracker", "flusight"])
    parser.add_argument("--cluster")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--every", type=int, default=1, help="take only every Nth round")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", epigen.EpigenWarning)  # real counts have many findings
    for part in arguments.parts:
        {"flusight": flusight, "germany": germany, "tracker": tracker}[part](arguments)
    print(f"{time.process_time():.0f} CPU s in this process")


if __name__ == "__main__":
    main()
