"""Fitting the model of a large record once, on samples of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from torchffbs.analysis.counts import Counts
from torchffbs.analysis.domain import Domain
from torchffbs.analysis.estimation import estimate
from torchffbs.analysis.findings import transforms_for, validated
from torchffbs.analysis.latent import Latent, check_covariates
from torchffbs.analysis.parameters import FURTHER_FIELDS
from torchffbs.analysis.roughness import Profile
from torchffbs.analysis.settings import Options
from torchffbs.analysis.subsets import choose_patches, fullest_run
from torchffbs.analysis.tiles.progress import Progress
from torchffbs.analysis.tiles.survey import BLOCK, Reader, Survey, gathered
from torchffbs.analysis.tiles.tiling import evenly_random
from torchffbs.analysis.tiles.whole_mean import Fitted, WholeMean, cell_means
from torchffbs.analysis.tiles.workers import Workers
from torchffbs.files.loading.covariates import require_varying
from torchffbs.files.loading.outline import Outline

_LONGEST = 4000  # steps of the patches
_FEWEST_CELLS = 20  # of the sketch


class WholeFit:
    """Two samples stand for the record. A record that is small enough is both of them.

    The *patches* are a few groups of neighbours, which show the covariance. The *sketch* is all steps of evenly
    spread cells, which show the mean.

    Attributes:
        fitted: The model.
        validation: Its scores on the patches, if they have enough values.
        profile: Of the roughness.
        patches: On the model's scale.
        sketch: The same.
        mean: Of the whole record.
    """

    def __init__(
        self,
        outline: Outline,
        domain: Domain,
        survey: Survey,
        counts: Counts | None,
        options: Options,
        workers: Workers,
        progress: Progress,
        report: Callable[[str, str], object],
    ) -> None:
        (steps, n), reader = outline.shape, Reader(domain.frame, survey.stated, options.holdout, options.seed)
        gather = partial(gathered, outline, domain, reader=reader, workers=workers)
        report("fitting", "reading samples")
        if steps * n <= BLOCK:
            sketch = patches = gather(slice(None), np.arange(n))
        else:
            seen, run = np.flatnonzero(survey.by_column), fullest_run(survey.by_step, min(steps, _LONGEST))
            spread = seen[np.argsort(evenly_random(domain)[seen])[: max(_FEWEST_CELLS, BLOCK // steps)]]
            sketch = gather(slice(None), np.sort(spread))
            patches = gather(run, choose_patches(domain, survey.by_column, run.stop - run.start, BLOCK // 2))
        require_varying(sketch.covariates)
        check_covariates(sketch)

        # The bounds of a transform must hold for all values, whether or not a sample has them.
        values, ends = sketch.values[~np.isnan(sketch.values)], survey.extremes
        values = np.append(values, ends[(ends < values.min(initial=np.inf)) | (ends > values.max(initial=-np.inf))])
        scales = (
            [counts] if counts else transforms_for(options, values, str(outline.source.data.attrs.get("units", "")))
        )
        fields = 1 + len(FURTHER_FIELDS)
        scale, found = estimate(patches, scales, options, survey.stated, fields, partial(report, "fitting"))
        report("validating", "")
        self.patches = latent = Latent(patches, scale, found, with_errors=not options.given.is_one_field)
        found, self.validation = validated(latent, found, options)
        # On another machine, rounding could lead the search elsewhere than for the pieces that are already solved.
        kept = progress.kept("parameters", lambda: {**found, "scale": scales.index(scale)})
        scale, found = scales[int(kept.pop("scale"))], {name: float(value) for name, value in kept.items()}

        report("settling the mean", "")
        self.fitted = Fitted(reader, scale, found, latent.usual_error)
        self.profile = Profile.of(latent.kept_errors, latent.predicted)
        self.sketch = latent if sketch is patches else Latent(sketch, scale, found)
        self.mean = WholeMean.of(self.sketch, domain.locations, survey.by_step == 0, options.samples, options.seed)
        if cells := self.sketch.levels.cells:
            find = partial(cell_means, outline, domain, survey.spacing, self.fitted, self.mean, cells.maps, workers)
            self.mean = replace(self.mean, **progress.kept("cell_means", find))
