"""Sharing out a resource anew each day as the data drift: Section 4.4 of Belegundu's paper.

Patrol hours go to 2000 districts, by a 30-day moving average of their incidents. Yesterday's plan is nearly
right for today, so starting from it takes fewer analyses than starting from equal shares.
"""

import numpy as np

import topopt

DISTRICTS, HOURS, DAYS, WINDOW = 2000, 8000.0, 7, 30


def plan(risk: np.ndarray, effect: np.ndarray, start: np.ndarray | float) -> topopt.Result:
    case = topopt.Case(
        kind="program",
        data={"risk": risk, "effect": effect},
        variables={"hours": {"size": DISTRICTS, "start": start, "min": 0.1}},
        optimize={
            "minimize": "sum(risk * exp(-effect * hours))",
            "subject_to": [f"sum(hours) <= {HOURS}"],
            "tolerance": 1e-4,
        },
    )
    return topopt.run(case)


def main() -> list[tuple[topopt.Result, topopt.Result]]:
    random = np.random.default_rng(0)
    effect = random.uniform(0.1, 1, DISTRICTS)
    drift = np.exp(random.normal(0, 0.01, (WINDOW + DAYS, DISTRICTS)).cumsum(axis=0))
    incidents = random.poisson(random.uniform(5, 100, DISTRICTS) * drift)
    yesterday, days = plan(incidents[:WINDOW].mean(axis=0), effect, HOURS / DISTRICTS), []
    print("day  incidents left  analyses: cold  warm")
    for day in range(1, DAYS + 1):
        risk = incidents[day : day + WINDOW].mean(axis=0)
        cold, warm = plan(risk, effect, HOURS / DISTRICTS), plan(risk, effect, yesterday.x)
        print(f"{day:3}  {warm.objective:14.1f}  {cold.evaluations:14}  {warm.evaluations:4}")
        days.append((cold, warm))
        yesterday = warm
    return days


if __name__ == "__main__":
    main()
