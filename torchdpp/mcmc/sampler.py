"""Running the chains: the checks, the loop, the progress bar, and keeping the draws when it stops."""

import time
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import torch
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchdpp.aliases import ArrayLike, Baskets, FilePath, Patterns
from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.mcmc.chain import Chain, Record
from torchdpp.mcmc.checkpoint import Checkpoint
from torchdpp.mcmc.posterior import Posterior, posterior_of
from torchdpp.mcmc.problems import problem_of
from torchdpp.mcmc.space import SampledSpace
from torchdpp.mcmc.starts import first_cursors
from torchdpp.mcmc.target import Target
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import flag, one_of, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quiet import warn_caller
from torchdpp.point_process.model import PointProcess
from torchdpp.signals import Terminated, exit_on_sigterm
from torchdpp.storage.files import as_path, check_resume
from torchdpp.windows import WindowLike

_SECONDS_BETWEEN_WRITES = 5.0


@cpu_default
def sample(
    model: PointProcess,
    realizations: Patterns | Baskets,
    priors: Mapping[str, Distribution],
    steps: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    *,
    window: WindowLike | Sequence[WindowLike] | None = None,
    likelihood: Literal["auto", "periodic", "window"] = "auto",
    tolerance: float | None = None,
    warmup: int | None = None,
    method: str = "auto",
    start: Literal["data", "model"] | Mapping[str, ArrayLike] = "data",
    max_inducing: int | None = None,
    undecided: Literal["raise", "warn"] = "raise",
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    resume: bool = False,
) -> Posterior:
    """Draw a model's parameters from their posterior, by Markov chain Monte Carlo.

    The method is retrospective Metropolis-Hastings (Bardenet and Titsias, 2015, section 3.2). Each step draws its
    uniform number first, and then tightens the bounds on the likelihood until they say whether to accept. So the
    chain is the one that the exact likelihood would give. Where the bounds rest on quadrature, their allowance for
    its error is an estimate. A stationary family's likelihood is refined in the same way, up to its `tolerance`.

    Any exception that stops the chains, including Ctrl-C, has the draws so far as its attribute `posterior`.
    SIGTERM stops the chains in the same way, and ends the process with status 143.

    Args:
        model: A `VariationalDPP`, or a model of `td.spatial` with or without a trend. It is not changed, and its
            own inducing points are not used.
        realizations: A list of patterns (n, d), or a list of subsets if the model has a `CountingMeasure`.
        priors: A distribution for each parameter to sample, named as in `model.parameter_values()`. The other
            parameters stay fixed. The priors are cut to the values at which the model exists.
        steps: How many draws to keep from each chain. The warm-up comes on top.
        chains: How many chains to run. They take turns in this process.
        seed: Fixes every draw, whatever the `method`. The global generators are not used.
        window: For a model of `td.spatial`: where the patterns were observed, or a list with a window for each
            pattern. By default, the window of the model's fit.
        likelihood: For a model of `td.spatial`: which likelihood to use. `"auto"` chooses as a fit would, but never
            takes the estimate for large patterns.
        tolerance: For a model of `td.spatial`: the error allowed in each pattern's log-likelihood. The default is
            that of a fit.
        warmup: How many steps tune the proposal toward 25% acceptance before the first draw. By default 1,000, or
            250 for each number that is sampled if that is more.
        method: For a `VariationalDPP`: how to bound the normalizer. This changes the time taken, and no draw.
            `"exact"` is for items, and for a Gaussian kernel under a `GaussianMeasure`. `"grid"` refines a product
            grid, and `"fourier"` refines Fourier features. `"free"` optimizes 20 free points, and adds 10 at a
            time. You can also give the `kind` of your own `Solver`. `"auto"` takes your own solver if the model has
            one, else the exact normalizer if it is cheap, else the grid or Fourier features, else pivoted points.
        start: Where the chains begin. `"data"` scatters them around values at the data's scale. `"model"` starts
            all chains at the model's values. A mapping gives some parameters one value, or one for each chain.
        max_inducing: For a `VariationalDPP`: the most inducing points that a step may use. It is counted as in
            `VariationalDPP.refined`, and by default it is the solver's own limit.
        undecided: What to do with a step that the tightest bounds leave open. `"raise"` stops the run. `"warn"` lets
            the middle of the bounds decide, marks the step in `Posterior.undecided`, and warns at the end.
        progress: Whether to show a progress bar. By default it is shown on a terminal only.
        checkpoint: A file in which to save the chains. It is written every few seconds, at the end, and on an
            exception. Unless you resume, it must not exist yet.
        resume: Whether to continue from `checkpoint` up to `steps`, with the same draws as an unbroken run.

    Returns:
        A `Posterior`, whose `samples[name]` has the shape (chains, steps, ...).

    Raises:
        GapError: A step cannot be decided. The message says where and why.
        InputError: The data, a prior or a start does not suit the model, or the kernel is not positive semidefinite
            at values that were tried. Or the checkpoint belongs to another run, or cannot be written; the last
            checkpoint that was written stays whole.
        MemoryLimitError: The draws or the kernel's matrices would not fit under `td.memory_limit`.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
        >>> priors = {"mass": torch.distributions.LogNormal(2.0, 1.0)}
        >>> posterior = td.mcmc.sample(model, [[0.5, 2.0, 4.0]], priors, steps=50, chains=2, warmup=20)
        >>> posterior.samples["mass"].shape
        torch.Size([2, 50])
    """
    steps, count = whole_number(steps, "steps"), whole_number(chains, "chains")
    seed = whole_number(seed, "seed", minimum=0)
    warmup = None if warmup is None else whole_number(warmup, "warmup", minimum=0)
    limit = None if max_inducing is None else whole_number(max_inducing, "max_inducing")
    guess = one_of(undecided, "undecided", ("raise", "warn")) == "warn"
    hidden = None if progress is None else not flag(progress, "progress")
    path, resume = None if checkpoint is None else as_path(checkpoint, "checkpoint"), flag(resume, "resume")
    check_resume(resume, path)

    with exit_on_sigterm(), torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        problem = problem_of(model, realizations, window, likelihood, tolerance)
        space = SampledSpace(problem.slots, priors)
        target, dim = problem.target(space, method, limit), space.dim
        settings = {"seed": seed, "chains": count}
        store = None if path is None else Checkpoint(path, target, priors, settings, [target.method_name, limit])
        default = max(1000, 250 * dim)
        require_memory(3 * count * (steps + (warmup or default)) * (dim + 2), f"{count:,} chains of {steps:,} steps")
        if store is not None and resume:
            running = store.restore(warmup)
        else:
            running = [
                Chain(index, seed, default if warmup is None else warmup, cursor, Record.blank(0, dim))
                for index, cursor in enumerate(first_cursors(target, start, count, seed))
            ]
        shapes, warmup = {name: slot.shape for name, slot in target.space.slots.items()}, running[0].warmup
        total = warmup + steps
        try:
            _run(running, target, steps, guess, store, hidden)
        except BaseException as error:
            so_far = posterior_of([chain.recorded(total) for chain in running], warmup, shapes, priors)
            error.posterior = so_far  # type: ignore[attr-defined]
            if not isinstance(error, Terminated):
                error.add_note(f"The draws so far are this exception's attribute `posterior`: {so_far}")
            raise
    records = [chain.recorded(total) for chain in running]
    if guessed := sum(int(record.undecided.sum()) for record in records):
        warn_caller(
            f"the bounds left {guessed:,} of {count * total:,} steps open (the warm-up counted), and their middle "
            "decided them, so the draws are approximate; see Posterior.undecided",
            ConvergenceWarning,
        )
    return posterior_of(records, warmup, shapes, priors)


def _run(
    chains: list[Chain], target: Target, steps: int, guess: bool, store: Checkpoint | None, hidden: bool | None
) -> None:
    """The chains take turns, so that they have the same number of draws whenever the run stops."""
    warmup = chains[0].warmup
    total, done = warmup + steps, min(chain.cursor.step for chain in chains)
    if done >= total:
        return
    for chain in chains:
        chain.reserve(total)
    # The first write comes at once, so that a path which cannot be written costs no steps.
    due = 0.0
    with tqdm(total=total, initial=done, unit=" steps", disable=hidden, leave=False) as bar:
        try:
            for step in range(done, total):
                if store is not None and (now := time.monotonic()) >= due:
                    store.write(chains)
                    # A long record takes long to write, which must stay a small share of the time.
                    due = now + max(_SECONDS_BETWEEN_WRITES, 50 * (time.monotonic() - now))
                if step in (done, warmup):
                    bar.set_description_str("Warming up" if step < warmup else "Sampling")
                for chain in chains:
                    if chain.cursor.step == step:
                        chain.advance(target, guess)
                bar.update()
            if store is not None:
                store.write(chains)
        except BaseException as error:
            # A write that fails must not hide why the run stopped.
            try:
                if store is not None:
                    store.write(chains)
                    error.add_note(f"the chains are saved in {store.path}")
            except InputError as failure:
                if str(failure) != str(error):
                    error.add_note(str(failure))
            raise
