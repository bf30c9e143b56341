"""A sensitivity analysis as a paper's methods section would give it."""

from __future__ import annotations

from epitune.report.sensitivity.layout import Analysis
from epitune.report.wording import distributions, holding, text

_COMPUTED = {
    "sobol": "first-order and total Sobol indices (Sobol 2001), by the estimators of Saltelli et al. (2010),",
    "emulator": "first-order and total Sobol indices (Sobol 2001) from a Gaussian process emulator "
    "(Oakley and O'Hagan 2004)",
    "morris": "elementary effects (Morris 1991; Campolongo et al. 2007)",
    "efast": "first-order and total indices by the extended Fourier amplitude sensitivity test (Saltelli et al. 1999)",
    "rbd_fast": "first-order indices from a random balance design (Tarantola et al. 2006; Plischke 2010)",
    "delta": "delta moment-independent indices (Borgonovo 2007; Plischke et al. 2013)",
    "pawn": "PAWN indices (Pianosi and Wagener 2018)",
    "prcc": "partial rank correlation coefficients (Marino et al. 2008)",
    "oat": "the effect of changing one parameter at a time",
}
_SAMPLE = {"sobol": "base sample", "emulator": "distinct point", "morris": "trajectory", "oat": "paired run"}
_INPUTS = {
    "independent": "The parameters were varied independently",
    "joint draws": "The parameters were drawn jointly",
    "constrained": "The parameters were varied within the combinations that the model allows",
}


def packages(analysis: Analysis) -> list[str]:
    if analysis.method in ("morris", "efast", "rbd_fast", "delta"):
        return ["SALib"]
    return ["scikit-learn"] if analysis.method == "emulator" else []


def how_varied(analysis: Analysis, stored: str) -> str:
    """One parameter's range or distribution, or those of a group's members."""
    parts = []
    for member in stored.split("; "):
        name, _, source = member.rpartition(": ")
        source = distributions.in_words(source).replace(" 1/", " per ")
        source = source.removeprefix("uniform, ") if analysis.in_output_units else source
        parts.append(f"{analysis.glossary.input(name).words}: {source}" if name else source)
    return "; ".join(parts)


def paragraph(analysis: Analysis) -> str:
    attrs, glossary = analysis.dataset.attrs, analysis.glossary
    outputs = glossary.output_words((output.name for output in analysis.outputs), 12)
    ranges = zip(analysis.terms, analysis.about("varied"), strict=True)
    varied = text.listed((f"{term.words} ({how_varied(analysis, stored)})" for term, stored in ranges), 12)
    samples = text.counted(int(attrs["samples"]), _SAMPLE.get(analysis.method, "sample")).replace(
        "trajectorys", "trajectories"
    )
    repeats = f", with {attrs['replicates']:,} replicates at each point" if attrs["replicates"] > 1 else ""
    is_corrected = analysis.method == "sobol" and any(output.noise_share > 0 for output in analysis.outputs)
    return text.sentences(
        f"We computed {_COMPUTED.get(analysis.method, attrs['title'])} for {outputs} in {glossary.model}.",
        f"{_INPUTS[attrs.get('inputs', 'independent')]}: {varied}.",
        f"The design had {samples}{repeats}, and took {text.counted(int(attrs['runs']), 'run')}."
        if attrs["samples"] > 1
        else f"It took {text.counted(int(attrs['runs']), 'run')}.",
        f"Samples were doubled, aiming at intervals within ±{text.label(attrs['precision'])}; the widest is "
        f"±{text.number(attrs['widest_interval'], 2)}."
        if "precision" in attrs and "widest_interval" in attrs
        else "",
        "The indices are those of the mean response, corrected for stochastic variation between replicates."
        * is_corrected,
        "The indices are those of the mean response. Their intervals allow for the emulator's error, which was "
        "measured by cross-validation." * (analysis.method == "emulator"),
        "The indices of a series are averaged over it, weighted by its variance."
        * any(output.is_summarised for output in analysis.outputs),
        holding.method(attrs, glossary),
    )
