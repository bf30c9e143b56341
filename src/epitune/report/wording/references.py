"""The works that methods paragraphs cite, and the software that they name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from epitune.report.wording import text

# An indented line goes on from the one before.
_WORKS = """
Akiba T, Sano S, Yanase T, Ohta T, Koyama M (2019). Optuna: a next-generation hyperparameter optimization framework.
 Proceedings of KDD '19, 2623–2631.
Andrianakis I, Vernon IR, McCreesh N, et al. (2015). Bayesian history matching of complex infectious disease models
 using emulation: a tutorial and a case study on HIV in Uganda. PLoS Computational Biology 11:e1003968.
Beaumont MA, Zhang W, Balding DJ (2002). Approximate Bayesian computation in population genetics. Genetics
 162:2025–2035.
Beaumont MA, Cornuet J-M, Marin J-M, Robert CP (2009). Adaptive approximate Bayesian computation. Biometrika
 96:983–990.
Borgonovo E (2007). A new uncertainty importance measure. Reliability Engineering & System Safety 92:771–784.
Campolongo F, Cariboni J, Saltelli A (2007). An effective screening design for sensitivity analysis of large models.
 Environmental Modelling & Software 22:1509–1518.
Del Moral P, Doucet A, Jasra A (2006). Sequential Monte Carlo samplers. Journal of the Royal Statistical Society B
 68:411–436.
Dowell M, Jarratt P (1971). A modified regula falsi method for computing the root of an equation. BIT 11:168–174.
Fearnhead P, Prangle D (2012). Constructing summary statistics for approximate Bayesian computation: semi-automatic
 approximate Bayesian computation. Journal of the Royal Statistical Society B 74:419–474.
Fieller EC (1954). Some problems in interval estimation. Journal of the Royal Statistical Society B 16:175–185.
Herman J, Usher W (2017). SALib: an open-source Python library for sensitivity analysis. Journal of Open Source
 Software 2:97.
Marino S, Hogue IB, Ray CJ, Kirschner DE (2008). A methodology for performing global uncertainty and sensitivity
 analysis in systems biology. Journal of Theoretical Biology 254:178–196.
Maron O, Moore AW (1993). Hoeffding races: accelerating model selection search for classification and function
 approximation. Advances in Neural Information Processing Systems 6:59–66.
Morris MD (1991). Factorial sampling plans for preliminary computational experiments. Technometrics 33:161–174.
Oakley JE, O'Hagan A (2004). Probabilistic sensitivity analysis of complex models: a Bayesian approach. Journal of the
 Royal Statistical Society B 66:751–769.
Owen AB (1998). Scrambling Sobol' and Niederreiter–Xing points. Journal of Complexity 14:466–489.
Pedregosa F, Varoquaux G, Gramfort A, et al. (2011). Scikit-learn: machine learning in Python. Journal of Machine
 Learning Research 12:2825–2830.
Pianosi F, Wagener T (2018). Distribution-based sensitivity analysis from a generic input-output sample. Environmental
 Modelling & Software 108:197–207.
Plischke E (2010). An effective algorithm for computing global sensitivity indices (EASI). Reliability Engineering &
 System Safety 95:354–360.
Plischke E, Borgonovo E, Smith CL (2013). Global sensitivity measures from given data. European Journal of Operational
 Research 226:536–550.
Saltelli A, Tarantola S, Chan KP-S (1999). A quantitative model-independent method for global sensitivity analysis of
 model output. Technometrics 41:39–56.
Saltelli A, Annoni P, Azzini I, Campolongo F, Ratto M, Tarantola S (2010). Variance based sensitivity analysis of model
 output. Design and estimator for the total sensitivity index. Computer Physics Communications 181:259–270.
Sobol IM (2001). Global sensitivity indices for nonlinear mathematical models and their Monte Carlo estimates.
 Mathematics and Computers in Simulation 55:271–280.
Stein C (1945). A two-sample test for a linear hypothesis whose power is independent of the variance. Annals of
 Mathematical Statistics 16:243–258.
Tarantola S, Gatelli D, Mara TA (2006). Random balance designs for the estimation of first order global sensitivity
 indices. Reliability Engineering & System Safety 91:717–727.
Wilson EB (1927). Probable inference, the law of succession, and statistical inference. Journal of the American
 Statistical Association 22:209–212.
Wu CFJ (1985). Efficient sequential designs with binary data. Journal of the American Statistical Association
 80:974–984.
"""
_PACKAGES = {
    "python": ("Python", ""),
    "numpy": ("NumPy", ""),
    "scipy": ("SciPy", ""),
    "optuna": ("Optuna", " (Akiba et al. 2019)"),
    "SALib": ("SALib", " (Herman and Usher 2017)"),
    "scikit-learn": ("scikit-learn", " (Pedregosa et al. 2011)"),
}


def software(versions: Mapping[str, str], packages: Sequence[str], seed: str) -> str:
    """The versions that made a result, which need not be those that report it."""
    if not versions.get("epitune"):
        return ""
    used = [name for name in ("python", "numpy", "scipy", *packages) if versions.get(name)]
    others = text.listed(f"{_PACKAGES[name][0]} {versions[name]}{_PACKAGES[name][1]}" for name in used)
    return f"We used Epitune {versions['epitune']}{f' with seed {seed}' * bool(seed)}{f', on {others}' * bool(others)}."


def cited(paragraphs: Iterable[str]) -> list[str]:
    """The full reference of each work that is cited as "Author 2001", "Author et al. (2001)" or the like."""
    whole, found = " ".join(paragraphs), []
    for work in _WORKS.replace("\n ", " ").strip().splitlines():
        author, year = re.findall(r"^(.+?) [A-Z]+\b.*?\((\d{4})\)", work)[0]
        if re.search(rf"\b{author}(?: et al\.|(?:, | and )[^()\d;]+)? \(?{year}", whole):
            found.append(work)
    return found
