"""Algorithms 5, 6 and 7 of Jurek and Katzfuss: the filter, the smoother and the sampler, one function each.

"Line" in a comment is a line of the algorithm in their paper. The letters are theirs too:

```
x_t = E_t x_{t-1} + forcing_t + w_t,   w_t ~ N(0, Q_t),   x_0 ~ N(mu_{0|0}, Sigma_{0|0})        equation (1)
y_t = H_t x_t + v_t,                   v_t ~ N(0, R_t)                                          equation (2)
```

`S` is the hierarchy's pattern, `HCF` the Cholesky factorization on it (Algorithm 4), and `L_{t|s}` the factor of the
covariance of `x_t` given the data up to step `s`. The paper's *Claim 1* says that adding a step's data to the
forecast's precision gives a covariance whose factor lies on `S` again.

All three algorithms differ from the paper's in these ways:

- The model has a `forcing`, which is zero in the paper.
- Each value observes one state (`lifting.py` sees to that). So the data lie on the states, and `H_t` and `R_t` enter
  only through the diagonal `D_t = H_t' R_t^-1 H_t`: the *precisions*, which are zero in the gaps.
- A loop takes a *span* at a time: a run of `k` steps that share `E` and `Q`. The back end does the same steps in the
  same order, and a small model is spared a Python call for each.
- A mean has `c` columns, one for each series or draw. The factors do not depend on the data's values, so all columns
  share them.

`blocks/interface.py` gives the arithmetic within a span, and `problem.py` the order of the `rows`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchffbs.blocks.interface import Forward
from torchffbs.blocks.sweeps import sweep_backward, sweep_forward
from torchffbs.inference.factor_history import FactorHistory, FactorSource, SpanFactors
from torchffbs.inference.prior import PriorDraws
from torchffbs.inference.problem import Inputs, Problem

Result = TypeVar("Result")


class Smoothed(NamedTuple):
    """What a smoother gives. Each list covers steps 1 to `T`, in consecutive `(k, rows, c)` parts."""

    means: list[Tensor]  # mu_{t|T}
    weighted_residuals: list[Tensor]  # D_t (y_t - mu_{t|T}); an exact posterior gives them only for a regression
    initial_adjoint: Tensor | None = None  # (rows, c): g_0 of Algorithm 6; mu_{0|T} = mu_{0|0} + Sigma_{0|0} g_0


LinearSmoother = Callable[[Inputs], Smoothed]  # Algorithm 6 on given factors, or an exact smoother in its place


def hierarchical_vecchia_filter(
    problem: Problem, source: FactorSource[SpanFactors], inputs: Inputs, keep_errors: bool = False
) -> Iterator[tuple[SpanFactors, Forward]]:
    """Algorithm 5 (HVF): the mean and the factor of each `x_t`, given the data up to step `t`.

    Line 4 is done together with line 8. Lines 5 to 7 read no mean, so that changes nothing.

    Args:
        problem: The model.
        source: Does lines 2 and 5 to 7. A `FactorRecursion` computes the factors, and a `FactorReplay` looks up those
            of an earlier pass, which is what makes further draws cheap.
        inputs: The initial mean, the forcing and the data.
        keep_errors: Whether to give the forecast errors `y_t - mu_{t|t-1}` too, as the likelihood needs.

    Yields:
        For each span, the factors `L_{t|t}` and the means `mu_{t|t}`. The caller keeps what it needs of them.
    """
    # Lines 1 and 2: L_{0|0} = HCF(S, Sigma_{0|0}), where S is the pattern of the problem's hierarchy.
    factor = source.initial_factor()
    mean = inputs.start

    # Line 3: for t = 1, ..., T.
    for span in source.spans:
        # Line 5: Sigma_{t|t-1} = E L_{t-1|t-1} L_{t-1|t-1}' E' + Q, on S only.
        # Line 6: L_{t|t-1} = HCF(S, Sigma_{t|t-1}).
        # Line 7: L_{t|t} by Claim 1, so that Sigma_{t|t}^-1 = (L_{t|t-1} L_{t|t-1}')^-1 + D.
        updated = source.forecast_and_update(span, factor)

        # Line 4: mu_{t|t-1} = E mu_{t-1|t-1} + forcing.
        # Line 8: mu_{t|t} = mu_{t|t-1} + L_{t|t} L_{t|t}' D (y - mu_{t|t-1}).
        forward = sweep_forward(
            problem.evolution(span.start),
            updated.factors,
            updated.precisions,
            start=mean,
            forcing=inputs.forcing(span),
            data=inputs.data(span),
            keep_errors=keep_errors,
        )
        factor = updated.last
        mean = forward.means[-1]
        yield updated, forward

    source.check()


def hierarchical_vecchia_smoother(
    problem: Problem, history: FactorHistory, inputs: Inputs, filtered: list[Forward] | None = None
) -> Smoothed:
    """Algorithm 6 (HVS): the mean of each `x_t`, given all the data.

    The paper's line 3 solves with the forecast's factor. It is `mu_{t|T} = mu_{t|t} + L_{t|t} L_{t|t}' g_t`, where

    ```
    g_{t-1} = E_t' (L_{t|t-1} L_{t|t-1}')^-1 (mu_{t|T} - mu_{t|t-1}),        g_T = 0.
    ```

    By Claim 1 that inverse is `(L_{t|t} L_{t|t}')^-1 - D_t`. By line 8 of the filter and line 3 here, its first term
    takes `mu_{t|T} - mu_{t|t-1}` to `g_t + D_t (y_t - mu_{t|t-1})`. So this *adjoint* `g` has a recursion of its own,

    ```
    g_{t-1} = E_t' (g_t + D_t (y_t - mu_{t|T})),
    ```

    which gives the same means with no solve, and with no forecast factor or forecast mean to keep.

    Args:
        problem: The model.
        history: The factors `L_{t|t}`, which an earlier pass recorded.
        inputs: The initial mean, the forcing and the data.
        filtered: The results of line 1, if the caller has run it already. The list is emptied, and its tensors may be
            overwritten.
    """
    columns = inputs.start.shape[1]

    # Line 1: the filtering distributions, by Algorithm 5.
    if filtered is None:
        filtered = [forward for _, forward in hierarchical_vecchia_filter(problem, history.replay(columns), inputs)]

    # Line 2: for t = T, ..., 1. Step T keeps the filter's mean, since g_T is zero, for which None stands.
    means = []
    weighted_residuals = []
    adjoint = None
    for held in history.parts(columns, backward=True):
        forward = filtered.pop()

        # Line 3: mu_{t|T} = mu_{t|t} + L_{t|t} L_{t|t}' g_t, and then g_{t-1}.
        span_means, span_residuals, adjoint = sweep_backward(
            problem.evolution(held.span.start),
            held.factors,
            held.precisions,
            later=adjoint,
            means=forward.means,
            weighted_residuals=forward.weighted_residuals,
        )
        means.append(span_means)
        weighted_residuals.append(span_residuals)

    return Smoothed(means[::-1], weighted_residuals[::-1], initial_adjoint=adjoint)


def scalable_ffbs(inputs: Inputs, draws: PriorDraws, smoother: Callable[[Inputs], Result]) -> Result:
    """Algorithm 7 (scalable FFBS): draws of the whole path `x_1` to `x_T`, given all the data.

    A caret stands for the paper's hat, which marks what is simulated.

    The paper draws `x^_0`, `w^` and `v^`, simulates the path `x^` and the data `y^ = H x^ + v^` from them, smooths
    `y - y^`, and adds `x^`. Here the draws are added to the smoother's inputs, and nothing is simulated. That is the
    same, for two reasons. Write `HVS(initial mean, forcing, data)` for the smoother's means.

    1. `HVS` is linear in its three arguments together.
    2. `HVS(x^_0, w^, H x^) = x^`. With these inputs every forecast equals its data, so nothing is ever corrected,
       however approximate the factors are.

    So the paper's draw is

    ```
    x^ + HVS(mu_{0|0}, forcing, y - H x^ - v^)  =  HVS(mu_{0|0} + x^_0, forcing + w^, y - v^),
    ```

    and `v^` may as well be added, since `-v^` has the same distribution. This form saves a pass. It also stays bounded
    under an `E` that makes `x^` blow up, where the paper's sum would cancel two huge terms.

    Args:
        inputs: The model's initial mean, its forcing and the data.
        draws: Gives `x^_0`, `w^` and `v^`. Those of a span are made when the smoother reaches it, and are not kept.
        smoother: Algorithm 6, as a function of its inputs. With exact draws and an exact smoother, this function is
            Algorithm 3.

    Returns:
        What `smoother` gives. Its means are the draws of the path.
    """
    # Lines 1 and 2: x^_0 = L_{0|0} eps_0, with L_{0|0} = HCF(S, Sigma_{0|0}).
    start = draws.add(draws.initial_state(), to=inputs.start)

    # Lines 3 to 6: w^_t = L^Q_t eps_t, with L^Q_t = HCF(S, Q_t). Line 7 would put it into equation (1).
    def forcing(span: range) -> Tensor:
        return draws.add(draws.innovations(span), to=inputs.forcing(span))

    # Lines 7 and 8: v^_t ~ N(0, R_t) of equation (2), which is all that is left of y^_t in y_t - y^_t.
    def data(span: range) -> Tensor:
        return draws.add(draws.noise(span), to=inputs.data(span))

    # Line 9: smooth. Lines 10 to 12: the means hold x^_t already, so they are the draws.
    return smoother(Inputs(start, forcing, data))
