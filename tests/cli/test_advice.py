import pytest

from epitune.cli.advice import Advice


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Lower samples= or raise budget=.", "Lower --samples or raise --budget."),
        ("It needs 9 runs, more than budget=1,000. Go on.", "It needs 9 runs, more than --budget 1000. Go on."),
        ("These can be analysed: outputs=['a', 'b c'].", "These can be analysed: --output a --output 'b c'."),
        ("Keep fewer with outputs=[...], or not.", "Keep fewer with --output, or not."),
        ("Use method='sobol' and second_order=True.", "Use --method sobol and --second-order."),
        ("Set it by with_params(beta=...).", "Set it by --set beta=VALUE."),
        ("The range is reversed. Write (0.1, 2).", "The range is reversed. Write 0.1:2."),
        ("Pass counts='weekly' or give sd=.", "Pass --data-option counts=weekly or give --data-option sd=."),
        ("Choose, as in where={'country': 'North land'}.", "Choose, as in --where 'country=North land'."),
        ("It failed with seed=3, beta=2.", None),
        ("To repeat it: m.with_params(budget=2).run(seed=7)", None),
        ("Declare @epitune.simulator(outputs={'x': epitune.Output(pad='zero')}).", None),
        ("Traceback:\n    budget=compute()\nValueError", None),
    ],
)
def test_advice_names_flags_and_leaves_python_and_values_alone(python, flags):
    advice = Advice(["--samples", "--budget", "--output", "--method", "--second-order", "--seed", "--where"])
    advice.parameters, advice.data_options = ["seed", "beta"], ["counts", "sd"]
    assert advice(python) == (flags or python)
