"""The form of the mean, and what was learned of it, as two text attributes of a file. Both are JSON.

They are attributes, and not variables, so that a result keeps the dimensions of its data and carries its model through
any of xarray's formats. Each array is the bytes of little-endian numbers, compressed by zlib and written in base64.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torchffbs.gapfill.model.cycles import Cycle
from torchffbs.gapfill.model.design import Design
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.mean_form import MeanForm
from torchffbs.gapfill.model.surface import Surface

FORM_ATTRIBUTE = "mean_form"
LEARNED_ATTRIBUTE = "learned_mean"


def form_as_text(form: MeanForm) -> str:
    """What a form has besides its parameters."""
    return json.dumps({name: value for name, value in asdict(form).items() if name not in form.parameters})


def form_from_text(text: str, parameters: MeanForm) -> MeanForm:
    """The form that has these parameters, and the rest from a text."""
    stored = json.loads(text)
    return replace(parameters, **stored | {"cycles": tuple(Cycle(**cycle) for cycle in stored["cycles"])})


def learned_as_text(learned: LearnedMean) -> str:
    """All that was learned, but for the form of its design."""
    design = learned.design
    stored = {
        **vars(learned),
        "design": {"origin": design.origin, "covariate_centres": design.covariate_centres},
        "has_terms_in_time": bool(design.form.slope_prior_sd or design.form.cycles),
        "surface": vars(design.surface),
        "places": {
            "locations": learned.places.locations,
            "maps": learned.places.maps.astype(np.float32),
            "map_variance": learned.places.map_variance.astype(np.float32),
            "own_variances": learned.places.own_variances.astype(np.float32),
        },
    }
    return json.dumps(stored, default=_packed)


def learned_from_text(text: str, form: MeanForm) -> LearnedMean:
    """What `learned_as_text` wrote, for a design of this form."""
    stored = json.loads(text, object_hook=_unpacked)
    if not stored.pop("has_terms_in_time"):  # as when a model with cycles filled data that have no dates
        form = replace(form, slope_prior_sd=0.0, cycles=())
    design = Design(form=form, surface=Surface(**stored.pop("surface")), **stored.pop("design"))
    learned = LearnedMean(design=design, places=LearnedPlaces(**stored.pop("places")), **stored)
    if learned.coefficients.shape != (design.size,):
        raise ValueError(f"{LEARNED_ATTRIBUTE} does not fit {FORM_ATTRIBUTE}")
    return learned


def _packed(array: np.ndarray) -> dict[str, Any]:
    dtype = array.dtype.newbyteorder("<")
    data = zlib.compress(array.astype(dtype).tobytes(), level=1)
    return {"dtype": dtype.str, "shape": array.shape, "zlib_base64": base64.b64encode(data).decode()}


def _unpacked(entry: Mapping[str, Any]) -> Any:
    if not isinstance(entry.get("zlib_base64"), str):
        return entry
    try:
        data = zlib.decompress(base64.b64decode(entry["zlib_base64"]))
    except zlib.error as error:
        raise ValueError(f"{LEARNED_ATTRIBUTE} cannot be unpacked") from error
    return np.frombuffer(data, entry["dtype"]).reshape(entry["shape"]).astype(float)
