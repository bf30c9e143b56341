"""Release 5578cff ran this on Python 3.11 to make `study/`. Never edit it."""

import helpers

import epitune as et

CONTACTS = {"home": 2.0, "work": 3.0}


def number(name):
    with open(name) as file:  # noqa: PTH123 (where Path is defined varies with Python)
        return float(file.read())


@et.simulator
def plain(rng, beta: float = 0.3, setting: str = "home"):
    return {"x": helpers.scaled(rng.poisson(100 * beta * CONTACTS[setting])), "series": rng.poisson(5, size=4)}


@et.simulator
def reader(rng):
    return {"x": rng.random() * number("level.txt")}


@et.simulator
def unseen(rng, name: str = "other"):
    return {"x": rng.random() * number(name + ".txt")}


if __name__ == "__main__":
    with et.Study("study", seed=1, workers=0) as study:
        study.simulate(plain, 6, grid={"beta": [0.2, 0.4]})
        study.simulate(reader, 4, name="reader")
        study.simulate(unseen, 4, name="unseen")
