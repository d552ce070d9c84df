"""Released names keep working, and the API reference lists every public one."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import isacjax as ij

# For each module: what release 0.1.0 exported from it, or showed in its manual.
RELEASED = {
    "isacjax": """SCA Channels Design EffectiveChannels FixedSurface FocusedSurface History
        InteriorPoint NoFeasibleDesignError PenaltyAO Problem RandomPhases ShadowPrices Solution
        Status assert_surrogate beampattern_gain check_surrogate db dbm experiments io leakage learn
        load_design load_problem load_solution objectives paper_problem plot save scenarios sinr
        solve surrogates sweep to_db to_dbm upper_bound violation worst_case_sinr""",
    "isacjax.experiments": "reproduce sweep",
    "isacjax.io": "load_design load_problem load_solution save",
    "isacjax.learn": "Training WarmStart load_model pretrained save_model sca_step train",
    "isacjax.objectives": "gain_floor least_power secrecy_rate sum_rate",
    "isacjax.plot": "beampattern convergence limits overview phases sweep",
    "isacjax.scenarios": """AntennaArray RegionWorstCase Scene TargetRegion channel_from_paths
        line_array paper_problem paper_steering planar_array""",
    "isacjax.solvers.stepping": "Iterate SteppingSolver",
    "isacjax.surrogates": "Check SurrogateReport assert_surrogate balanced check_surrogate paper",
    "isacjax.surrogates.balanced": """amplitude amplitude_majorant amplitude_minorant linearised
        power_minorant remainder""",
    "isacjax.surrogates.paper": """chi chi_bar eta eta_bar f f_bar imag_majorant mu mu_bar
        negative_imag_majorant negative_real_majorant power_minorant real_majorant regulariser
        upsilon upsilon_bar""",
}


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_still_import(path):
    module = pkgutil.resolve_name(f"{path}:")
    assert [name for name in RELEASED[path].split() if not hasattr(module, name)] == []


def test_the_api_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = [pkgutil.resolve_name(path) for path in re.findall(r"^::: (\S+)", page, re.MULTILINE)]

    def unlisted(module):
        for name in module.__all__:
            value = getattr(module, name)
            if not any(value is entry for entry in listed):
                yield from unlisted(value) if inspect.ismodule(value) else [name]

    assert list(unlisted(ij)) == []
