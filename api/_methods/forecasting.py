"""Looking past the end of the data."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from .._estimates import EstimateSource, with_remembered_labels
from ..grammar.errors import DataError, ModelError, warn
from ..inference.observations.options import DataKeywords, data_options
from .base import ModelBase, Params

if TYPE_CHECKING:
    from ..results.backtest import Backtest
    from ..results.fit import Fit


class ForecastMethods(ModelBase):
    def forecast(
        self,
        fit: EstimateSource,
        days: float,
        periods: int | None = None,
        *,
        params: Params = None,
        scenario: str | None = None,
        earlier: Fit | str | os.PathLike[str] | None = None,
        keep: Sequence[str] | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> Any:
        """Forecast `days` past the data, from a posterior or a fit, or the file of either.

        A posterior gives a `PredictiveForecast`: draws with all the uncertainty, the noise of observation
        included. A fit gives a `Forecast` of the best, middle and worst case, from its last `periods`, and
        `earlier` is another fit that supplies what it lacks. The scenario and the seed are by default the
        estimate's own, and `params` win over it.

        >>> forecast = model.forecast(posterior, days=28)
        >>> forecast.band("ill", 0.9), forecast.to_hub()
        """
        from .._saved import load_estimates
        from ..dsl.param_values import merged
        from ..inference.density.problem import plans_at, start_date
        from ..inference.forecasting import forecast as cases
        from ..inference.forecasting import horizon
        from ..inference.forecasting.posteriors import plans_of, warn_of_caveats
        from ..inference.forecasting.prediction import beyond_belief
        from ..inference.forecasting.predictive import predict
        from ..inference.optimisation.inheritance import usable_params
        from ..inference.optimisation.results import Fitted
        from ..results.fit import as_fit
        from ..results.forecast import Forecast
        from ..results.posterior import Posterior
        from ..results.predictive_forecast import PredictiveForecast

        estimates = load_estimates(fit) if isinstance(fit, str | os.PathLike) else fit
        if not isinstance(estimates, Fitted | Posterior):
            kind = type(estimates).__name__
            raise DataError(f"expected a fit, a posterior or the path of a saved one, not {kind}")
        plans = with_remembered_labels(self._plans, estimates._provenance)
        given = self._with_plans(plans)._as_set(params)
        options = horizon.ForecastOptions(
            params=given, scenario=scenario, keep=keep, seed=seed, threads=threads
        )
        if isinstance(estimates, Posterior):
            if periods is not None or earlier is not None:
                hint = "leave out --periods and --params (periods=, earlier=)"
                raise ModelError("a forecast from a posterior takes no periods and no earlier fit", hint=hint)
            prediction = predict(plans, estimates._sampled, days, options)
            warn_of_caveats(plans_of(plans, estimates._sampled).model, estimates._sampled)
            if doubt := beyond_belief(prediction):
                warn(doubt.message, hint=doubt.hint, code=doubt.code)
                prediction.notes.append(f"Warning: {doubt.message}.")
            return PredictiveForecast(**vars(prediction))
        plans = plans_at(plans, start_date(estimates.settings.start), estimates.until)
        if earlier is not None:
            layers = [usable_params(plans.model, source) for source in (as_fit(earlier), estimates)]
            provenance = replace(estimates.provenance, labels={})  # the layers are in this model's order
            estimates = replace(estimates, params=merged(plans.model, *layers), provenance=provenance)
        return Forecast(**vars(cases.forecast(plans, estimates, days, periods, options)))

    def backtest(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        *,
        origins: Any,
        days: float,
        draws: int = 4000,
        seed: int | None = None,
        start: str | datetime.date | None = None,
        params: Params = None,
        scenario: str | None = None,
        threads: int | None = None,
        cluster: Any = None,
        method: str | None = None,
        against: Any = None,
        **reading: Unpack[DataKeywords],
    ) -> Backtest:
        """Infer and forecast `days` from each origin, with only the data up to it, and score the forecasts.

        `origins` are times or dates, and "A..B" is every row from A to B. In a file of versions, each origin
        has the first version with its row. `against` is a table of other models' scores to show too.
        The other options are those of `infer`.

        >>> tested = model.backtest("ill.csv", origins="2021-03-18..2021-03-20", days=7, seed=1)
        >>> tested.scores["log_wis"].mean()
        """
        from ..inference.density.problem import InferenceOptions
        from ..inference.forecasting.backtest import backtest
        from ..inference.sampling.infer import check_method
        from ..report.text.progress import progress_bar
        from ..results.backtest import Backtest

        plans, values, scenario = self._resolve_held(params, scenario)
        options = InferenceOptions(
            match=match,
            reading=data_options(reading),
            start=start,
            params=values,
            scenario=scenario,
            draws=draws,
            seed=seed,
            threads=threads,
            cluster=cluster,
            method=method,
        )
        check_method(options)
        with progress_bar("origins") as progress:
            return Backtest(**vars(backtest(plans, data, origins, days, options, progress, against)))
