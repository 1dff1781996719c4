"""Four processes each survey a strip, swap summaries, and all arrive at the central map."""

import multiprocessing

import numpy as np

import hankelgp as hg

AGENTS = 4
BASIS = hg.SineBasis([(-2, 12), (-2, 12)], 40)
POINTS = np.random.default_rng(99).uniform(0, 10, (500, 2))


def survey(agent):
    rng = np.random.default_rng(agent)
    X = (rng.random((50_000, 2)) + np.array([agent, 0])) * [10 / AGENTS, 10]
    return X, np.sin(X[:, 0]) * np.cos(X[:, 1] / 2) + rng.normal(0, 0.2, len(X))


def model():
    return hg.GPRegressor(hg.SquaredExponential(1.5), BASIS, 0.04, optimize=False)


def run(agent, inboxes, results):
    summary = hg.summarize(BASIS, *survey(agent))
    message = summary.to_bytes()
    for other in set(range(AGENTS)) - {agent}:
        inboxes[other].put(message)
    for _ in range(AGENTS - 1):
        summary += hg.load(inboxes[agent].get())
    results.put((agent, len(message), model().fit_summary(summary).predict(POINTS)))


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    inboxes, results = [context.Queue() for _ in range(AGENTS)], context.Queue()
    for agent in range(AGENTS):
        context.Process(target=run, args=(agent, inboxes, results), daemon=True).start()
    X, y = map(np.concatenate, zip(*map(survey, range(AGENTS)), strict=True))
    central = model().fit(X, y).predict(POINTS)
    for agent, n_bytes, mean in sorted(results.get(timeout=120) for _ in range(AGENTS)):
        gap = np.abs(mean - central).max()
        print(
            f"Agent {agent} sent {n_bytes:,} bytes to each peer; "
            f"its map is within {gap:.0e} of the central one."
        )
        assert gap < 1e-6
    print(
        f"The dense matrix is {8 * BASIS.n_functions**2:,} bytes; "
        f"an agent's rows are {24 * len(y) // AGENTS:,}."
    )
