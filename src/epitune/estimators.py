"""R0 for your own model, from a record of who infected whom or from early incidence."""

from epitune.platform.model.estimators import generation_ratio, growth_factor, index_case, r0_from_growth

__all__ = ["generation_ratio", "growth_factor", "index_case", "r0_from_growth"]
