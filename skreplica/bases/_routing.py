"""Metadata routing between a wrapper and its base."""

import copy
from typing import Any

from sklearn import get_config
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

_AFTER_FIT = ("score", "predict", "predict_proba", "predict_log_proba", "decision_function")


def _weight_request(base: Any, method: str) -> bool | str | None:
    """Return what the base itself asks for as its weights, apart from its splitter and scorer."""
    routing = base.get_metadata_routing()
    if isinstance(routing, MetadataRouter):
        routing = dict(iter(routing))["$self_request"].router
    return getattr(routing, method).requests.get("sample_weight")


def _without_design(base: Any) -> Any:
    """Return the base's routing, less the arguments that the wrapper hands on itself."""
    routing = get_routing_for_object(base)
    if not isinstance(routing, MetadataRouter):
        for name in routing.fit.requests.keys() & {"offset", "strata", "entry"}:
            routing.fit.add_request(param=name, alias=False)
    return routing


def build_router(wrapper: Any, own: Any, base: Any) -> MetadataRouter:
    """Combine the wrapper's `own` requests with those of the base, which fill in for unset ones."""
    own = copy.deepcopy(own)
    # A model that is fitted with an offset or strata is scored, and predicts, with them.
    for name in ("offset", "exposure", "strata", "entry"):
        for method in _AFTER_FIT:
            if getattr(own, method).requests.get(name, False) is None:
                getattr(own, method).add_request(param=name, alias=own.fit.requests.get(name))
    for method in ("fit", "score"):
        requests = getattr(own, method)
        if requests.requests.get("sample_weight", False) is None:
            requests.add_request(param="sample_weight", alias=_weight_request(base, method))
    router = MetadataRouter(owner=type(wrapper).__name__).add_self_request(own)
    return router.add(
        estimator=_without_design(base),
        method_mapping=MethodMapping().add(caller="fit", callee="fit"),
    )


def route(
    wrapper: Any, own: Any, base: Any, sample_weight: Any, params: dict[str, Any]
) -> tuple[Any, dict[str, Any] | None]:
    """Return the correction's weights, and the arguments of the base's `fit` if they are routed.

    The correction takes the weights that the base does, unless the wrapper asked for its own.
    """
    if not get_config()["enable_metadata_routing"] or (sample_weight is None and not params):
        return sample_weight, None
    if (request := _weight_request(base, "fit")) is None and not params:
        return sample_weight, None
    given = params if sample_weight is None else {"sample_weight": sample_weight, **params}
    try:
        routed = dict(process_routing(wrapper, "fit", **given).estimator.fit)
    except UnsetMetadataPassedError:
        if params:
            raise
        return sample_weight, None  # A CV base's scorer with no request follows its fit.
    if not own.fit.requests["sample_weight"]:
        sample_weight = None if request is False else params.get(str(request), sample_weight)
    return sample_weight, routed
