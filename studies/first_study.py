import numpy as np

import epitune as et


def run(config, seed):  # an existing model: it knows nothing of Epitune
    rng = np.random.default_rng(seed)
    beta, days = config["disease"]["beta"], config["disease"]["days"]
    susceptible, infectious, incidence = round(2000 * (1 - config["immune"])), 5, []
    while infectious:
        new = rng.binomial(susceptible, 1 - np.exp(-beta * infectious / 2000))
        infectious += new - rng.binomial(infectious, 1 / days)
        susceptible -= new
        incidence.append(new)
    offspring = rng.poisson(beta * rng.geometric(1 / days, size=100))  # of 100 cases, when all are susceptible
    return {"r0": offspring.mean(), "final_size": sum(incidence), "incidence": incidence}


config = {"disease": {"beta": 0.3, "days": 7.0}, "immune": 0.1}
incidence = et.Output(label="New infections", units="people a day", pad="zero")
model = et.simulator(run, params={"config": config}, outputs={"incidence": incidence})

with et.Study("results/first_study", seed=1) as study:
    fit = study.calibrate(model, vary={"config.disease.beta": (0.01, 2.0)}, target=et.R0(2.5))
    print(fit)

    scenarios = {"baseline": {}, "vaccination": {"config.immune": 0.35}}
    runs = study.simulate(fit, 500, scenarios=scenarios, hold=fit, vary={"R0": (2, 3)})
    et.report.plot(runs[["incidence"]]).savefig("results/first_study/curves.png")

    vary = {"R0": (2, 3), "config.disease.days": (4, 10), "config.immune": (0.0, 0.3)}
    print(study.sensitivity(fit, vary=vary, hold=fit, outputs=["final_size"], method="emulator", budget=500))
    print(study.report())
