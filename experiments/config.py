"""Every key of the command, with its type, default, help and allowed values.

A top-level key with an `example` is listed by `torchffbs --help`. A top-level key of type `str` or
`str | None` reaches the job as the text that was typed.
"""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeVar

from torchffbs.experiments.runner.keys import Key

T = TypeVar("T")
# A number for all variables of the gap filler, or the text of one for each, as 0.1+4.
NumberForEach = int | float | str | None
_for_each = partial(Key, for_each=True)

# The smoothers that experiments compare.
METHODS = ("scalable", "low_rank", "standard", "exact")
# The scales on which the gap filler can model data.
TRANSFORMS = ("auto", "none", "log", "sqrt", "logit", "angle")
# The distributions that the gap filler can give an observation.
LIKELIHOODS = ("gaussian", "poisson", "negative_binomial", "binomial")
# What the benchmark measures by default.
CASES = (
    "paper",
    "stations",
    "step",
    "gradient_step",
    "passes",
    "large_step",
    "gradient",
    "memory",
    "large_memory",
    "exact",
    "large_exact",
    "wider",
    "counts",
    "two_jobs",
    "variables",
    "widths",
    "peers",
)


@dataclass
class ExperimentConfig:
    """What to run. Each file of `conf/experiment` fills this in."""

    target: str = Key("dotted name of a function (config, run) -> metrics").default("")
    description: str | None = Key("one line for --help").default(None)
    reads_files: bool = Key("whether it takes FILE").default(False)
    methods: list[str] = Key("the methods it runs, unless method= picks one", choices=METHODS).default([])


@dataclass
class ModelConfig:
    """A simulated process on a square grid. The defaults are the paper's section 5.1."""

    target: str = Key("dotted name of a function (config) -> StateSpaceModel").default(
        "torchffbs.experiments.simulation.advection_diffusion_model"
    )
    grid: int = Key("cells along each side of a simulated grid", example="68", at_least=2).default(34)
    spacing: float = Key("distance between neighbouring cells", above=0).default(1 / 33)
    advection: float = Key("the paper's beta").default(0.01)
    diffusion: float = Key("the paper's alpha", at_least=0).default(4e-5)
    damping: float = Key("the paper's c, which multiplies E", at_least=0, at_most=1).default(1.0)
    scheme: str = Key("finite differences", choices=("centred", "stable")).default("centred")
    smoothness: float = Key("of the Matérn covariances", choices=(0.5, 1.5, 2.5)).default(0.5)
    lengthscale: float = Key("of the Matérn covariances", above=0).default(0.15)
    initial_variance: float = Key("of x_0", above=0).default(1.0)
    innovation_variance: float = Key("of each step's innovation", above=0).default(0.1)
    noise_variance: float = Key("of each observation", above=0).default(0.05)


@dataclass
class DataConfig:
    """How a simulated process is observed."""

    steps: int = Key("time steps to simulate", example="50", at_least=1).default(20)
    observed: float = Key("share of the cells seen at each step", above=0, at_most=1).default(0.3)
    gaps: str = Key("shape of what is not seen", choices=("random", "clouds")).default("random")


@dataclass
class FixedConfig:
    """Parameters of the gap filler that are not to be fitted."""

    lengthscale: NumberForEach = _for_each("fix a parameter of the gap filler", example="50", above=0).default(None)
    smoothness: NumberForEach = _for_each("of the Matérn kernel", choices=(0.5, 1.5, 2.5)).default(None)
    persistence: NumberForEach = _for_each("what is left after a step", at_least=-1, at_most=1).default(None)
    innovation_variance: NumberForEach = _for_each("of what each step adds", above=0).default(None)
    initial_variance: NumberForEach = _for_each("of the field before the first step", above=0).default(None)
    level_variance: NumberForEach = _for_each("of each step's shift of the whole field", at_least=0).default(None)
    noise_variance: NumberForEach = _for_each("of a measurement", above=0).default(None)
    diffusion: NumberForEach = _for_each("squared distance a step", at_least=0).default(None)
    velocity_y: NumberForEach = _for_each("distance a step, northward").default(None)
    velocity_x: NumberForEach = _for_each("distance a step, eastward").default(None)
    cell_means: NumberForEach = _for_each("whether each cell has a mean of its own", choices=(0, 1)).default(None)
    place_variance: NumberForEach = _for_each("of the places' own constants", at_least=0).default(None)
    place_cycle_variance: NumberForEach = _for_each("of the places' own cycles", at_least=0).default(None)
    place_lengthscale: NumberForEach = _for_each("the range of the places' own terms", above=0).default(None)
    place_nugget: NumberForEach = _for_each(
        "the share of those that is a place's alone", at_least=0, at_most=1
    ).default(None)
    surface_variance: NumberForEach = _for_each("of each term of the surface", at_least=0).default(None)
    wander_variance: NumberForEach = _for_each("of each step of a wandering level", at_least=0).default(None)
    drift_variance: NumberForEach = _for_each("of each station's slow drift", at_least=0).default(None)
    own_scale_spread: NumberForEach = _for_each("how far the stations' sds differ", at_least=0).default(None)
    own_noise_spread: NumberForEach = _for_each("how far the stations' noise differs", at_least=0).default(None)


@dataclass
class GibbsConfig:
    """Keys of `experiment=gibbs`."""

    sweeps: int = Key("length of each Gibbs chain", example="2000", at_least=4).default(400)
    chains: int = Key("chains, run as one batch", at_least=1).default(1)
    burn_in: float = Key("share of each chain left out of the summary", at_least=0, at_most=0.5).default(0.25)


@dataclass
class LorenzConfig:
    """Keys of `experiment=lorenz`."""

    variables: int = Key("on the ring", example="4000", at_least=4).default(40)
    steps: int = Key("of 0.05 each", at_least=2).default(1000)
    burn_in: int = Key("first steps left out of the scores", at_least=0).default(100)
    model_noise: float = Key("the innovation variance that the methods assume", example="0.003", above=0).default(0.001)


@dataclass
class ScalingConfig:
    """Keys of `experiment=scaling`: the values that each size takes while the other two stay fixed."""

    grids: list[int] = Key("values of model.grid", at_least=2).default([64, 90, 128, 180, 256, 360])
    widths: list[int] = Key("values of width", at_least=1).default([20, 35, 50, 80, 120])
    steps: list[int] = Key("values of data.steps", at_least=1).default([5, 10, 20, 40])


@dataclass
class BenchmarkConfig:
    """Keys of `experiment=benchmark`. The sizes are cells along a side; the targets are for their defaults."""

    cases: list[str] = Key("what to measure", choices=(*CASES, "map", "tiles")).default(list(CASES))
    medium: int = Key("of step, gradient_step, passes, memory, exact, wider and counts", at_least=8).default(300)
    large: int = Key("of large_step, large_memory, large_exact and map", at_least=8).default(1000)
    gradient: int = Key("of gradient", at_least=8).default(127)
    record: int = Key("of tiles, which runs only if it is named", at_least=16).default(548)
    record_steps: int = Key("the steps of that case", at_least=2).default(100)
    sea: int = Key("of the grid of variables", at_least=8).default(149)
    station_days: int = Key("the steps of that case's stations", at_least=2).default(365)
    long: int = Key("the steps of stations", at_least=1).default(2000)
    dense: int = Key("of widths, which also runs the dense smoother, and of a GPU's check", at_least=8).default(68)
    widths: list[int] = Key("the widths of that case", at_least=1).default([15, 30, 50, 80, 120, 200])
    donors: list[int] = Key("of peers: the steps that lend their clouds to the first ones", at_least=0).default([])


@dataclass
class TpwConfig:
    """Keys of `experiment=tpw`."""

    fit_width: int = Key("width of the spatial fits", at_least=1).default(80)
    fit_iterations: int = Key("most iterations of each spatial fit", at_least=1).default(20)


@dataclass
class Config:
    """The whole configuration of a run. An experiment's file in `conf/experiment` may change a default."""

    # How to read FILE.
    variable: str | None = Key("the variable to fill, or several in one model, as a+b", example="SST").default(None)
    mask: str | None = Key("a variable that is non-zero on the cells to model, or polygons", example="sea").default(
        None
    )
    time: str | None = Key("the time axis or column; date+hour joins columns").default(None)
    x: str | None = Key("the axis or column of longitude, or of projected x").default(None)
    y: str | None = Key("the axis or column of latitude, or of projected y").default(None)
    select: str | None = Key("one level, group of rows or sheet", example="depth:10").default(None)
    time_step: str | None = Key("the model's step; times within one are combined", example="6h").default(None)
    missing: str | None = Key("a value that means missing", example="-999").default(None)
    error_variance: str | None = Key("a variable with the variance of each measurement").default(None)
    error_sd: str | None = Key("the same for its standard deviation").default(None)
    keep: str | None = Key("which values count, as 'keep=quality_level>=4'", example="all").default(None)
    region: str | None = Key("read only west:east:south:north", example="-6:0:34:38").default(None)
    period: str | None = Key("read only first:last", example="2020-06:2020-08").default(None)
    places: str | None = Key("the station list of a table with a column for each", example="stations.csv").default(None)
    covariates: str | None = Key("variables that may explain the data", example="elevation+slope").default(None)
    exposure: str | None = Key("the population or the trials behind each count", example="population").default(None)
    sensor: str | None = Key("what names each value's instrument, :one to trust", example="platform:A").default(None)
    date_order: str | None = Key("how to read 01/02/03", choices=("dmy", "mdy", "ymd")).default(None)
    decimal: str | None = Key("the decimal mark of a table", choices=("point", "comma")).default(None)
    encoding: str | None = Key("the encoding of a text file").default(None)

    # The model, the solver and what to compute.
    transform: str = _for_each("auto, none, log, sqrt, logit or angle", example="log", choices=TRANSFORMS).default(
        "auto"
    )
    bounds: str = Key("least:greatest possible value, auto or none", example="0:100").default("auto")
    cycles: str = Key("periods of the mean's cycles, auto or none", example="1y+7d+12.42h").default("auto")
    slope: str = Key("a steady change in time: auto, true or false", example="true").default("auto")
    barrier: str = Key("distances go round masked cells: auto, true or false", example="true").default("auto")
    likelihood: str = _for_each(
        "gaussian, poisson, negative_binomial or binomial", example="poisson", choices=LIKELIHOODS
    ).default("gaussian")
    outlier_limit: NumberForEach = _for_each(
        "times the usual error that marks an outlier; 0 for none", at_least=0
    ).default(None)
    width: int = Key("non-zeros in a row of the factor: accuracy against time", example="80", at_least=1).default(50)
    knots: str = Key("where the hierarchy puts its knots", choices=("cuts", "maxmin")).default("cuts")
    samples: int = Key("joint posterior draws", example="50", at_least=0).default(20)
    fit_width: int = Key("half the values in a group that parameters are fitted on", at_least=1).default(30)
    forecast: int = Key("steps to forecast after the last", example="3", at_least=0).default(0)
    times: str = Key(
        "given, or all with the steps that the input skips", example="all", choices=("given", "all")
    ).default("given")
    longest_gap: int | None = Key("the most missing steps in a row that are filled", example="3", at_least=0).default(
        None
    )
    at: str | None = Key("other places for results: grid, a table, or a raster", example="grid").default(None)
    reuse: str | None = Key("an earlier posterior.nc to take the parameters from", example="old.nc").default(None)
    holdout: float = Key("share of the data to hide and score", example="0.01", at_least=0, below=1).default(0.0)
    holdout_by: str = Key(
        "what holdout hides: value, place, block or end", example="place", choices=("value", "place", "block", "end")
    ).default("value")
    tolerance: float | None = Key(
        "iterate to the exact posterior, to this residual", example="1e-4", above=0, below=1
    ).default(None)
    neighbours: str | None = Key("that each place is conditioned on: a number, or all", example="60").default(None)
    cluster: str | None = Key("solve in tiles on Dask: local, or a scheduler's address", example="local").default(None)
    tile: int | None = Key("cells along a tile's core; by default what fits a worker", at_least=1).default(None)
    window: int | None = Key("steps in a window's core; by default what fits a worker", at_least=1).default(None)
    method: str | None = Key("run only this one of " + ", ".join(METHODS), example="exact", choices=METHODS).default(
        None
    )
    repetitions: int = Key("repeats of a timing or a simulation", example="3", at_least=1).default(10)

    # How and where any run computes.
    seed: int = Key("the same seed gives the same numbers", example="1", at_least=0, below=2**32).default(0)
    device: str = Key("cpu, cuda, or cuda:1 for the second GPU", example="cuda").default("cpu")
    dtype: str = Key("float64 or float32", example="float32", choices=("float64", "float32")).default("float64")
    output_dir: str = Key("where results go; by default a new folder in outputs", example="results").default(
        "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}"
    )

    # Sections, whose keys are written with a dot, as model.grid.
    experiment: ExperimentConfig = field(default_factory=ExperimentConfig)
    fixed: FixedConfig = field(default_factory=FixedConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    gibbs: GibbsConfig = field(default_factory=GibbsConfig)
    lorenz: LorenzConfig = field(default_factory=LorenzConfig)
    scaling: ScalingConfig = field(default_factory=ScalingConfig)
    benchmark: BenchmarkConfig = field(default_factory=BenchmarkConfig)
    tpw: TpwConfig = field(default_factory=TpwConfig)
    logger: dict[str, Any] = Key("a Lightning logger's `target` and arguments").default({})
    options: dict[str, Any] = Key("keys of a user's own experiment or model").default({})

    @property
    def methods(self) -> list[str]:
        """The methods to run."""
        return [self.method] if self.method else self.experiment.methods

    def subset(self, options: type[T], **others: Any) -> T:
        """Return the dataclass `options`, such as `ReadOptions`, filled from the keys of the same names."""
        names = [entry.name for entry in fields(options)]  # type: ignore[arg-type]
        values = {name: getattr(self, name) for name in names if name not in others}
        values.update(others)
        return options(**values)
