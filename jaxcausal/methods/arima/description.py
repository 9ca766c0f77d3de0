"""What the rest of the library knows about C-ARIMA and REG-ARIMA."""

import dataclasses

from jaxcausal.core import registry
from jaxcausal.core.description import SAMPLED, Compilation, Description
from jaxcausal.methods.arima.method import CausalArima, RegArima
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.result import ArimaFit, Candidates

_RECORDS = {"Family": Family, "ArimaFit": ArimaFit, "Candidates": Candidates}


def _season_lengths(method: CausalArima | RegArima) -> tuple[int]:
    return (method.family.period,)


_FORECAST = Description(
    name="arima",
    title="C-ARIMA",
    assumptions=(
        "the series would have gone on as it did before; nothing else changed it at the same time; nobody "
        "acted in anticipation"
    ),
    stored={"CausalArima": CausalArima, **_RECORDS},
    season="period",
    season_lengths=_season_lengths,
    log="log",
    uses_controls=False,
    for_persistence=None,
    is_slow=lambda method: method.inference == "nuts",
    treats_all_by_default=True,
    learns_from_later_times=False,
    takes_holidays=True,
    no_derivative=lambda method: SAMPLED if method.inference == "nuts" else None,
    quick_options={"order": (1, 0, 1)},
    compilation=Compilation(
        least_optimisation=lambda method: int(method.inference == "nuts" or method.family.period > 1),
        # NUTS magnifies rounding.
        padded_axes=lambda method, _: () if method.inference == "nuts" else ("time", "unit"),
    ),
    prepare="jaxcausal.methods.arima.preparation:prepare",
    presenter="jaxcausal.methods.arima.presenter:ArimaPresenter",
)
registry.add(CausalArima, _FORECAST)
registry.add(
    RegArima,
    dataclasses.replace(
        _FORECAST,
        name="reg-arima",
        quick_options={"order": (1, 0, 0), "inference": "mle"},
        learns_from_treated_times=True,
        title="REG-ARIMA",
        assumptions=f"the effect is a constant shift that leaves the dynamics alone; {_FORECAST.assumptions}",
        stored={"RegArima": RegArima, **_RECORDS},
    ),
)
