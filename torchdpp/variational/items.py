"""What a kernel over items says of single items and of pairs, and what its penalty measures."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.finite.distributions import LEnsemble
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.counting import CountingMeasure
from torchdpp.point_process.subsets import Overview, pairs_of, spread
from torchdpp.variational.draws.subsets import explicit_ensemble, kernel_ensemble
from torchdpp.variational.solvers.exact import weighted_gram

_TOLERANCE = 1e-6
_MOST_DENSE = 2048
_CHUNK_ROWS = 2**15
_TINY = 1e-100
# The penalty compares items within groups of this size. Of items with fixed features, a few groups stand for all.
_GROUP, _FEW_GROUPS = 128, 4


@dataclass
class KernelGiven:
    """A kernel's law given that some items are in and others out. Draws alone need no matrix."""

    kernel: Kernel
    measure: CountingMeasure
    include: list[int]
    exclude: list[int]

    @cached_property
    def _whole(self) -> LEnsemble:
        return explicit_ensemble(self.kernel, self.measure, _TOLERANCE)

    @cached_property
    def log_probability(self) -> Tensor:
        if not self.include + self.exclude:
            return self.measure.center.new_zeros(())
        return self._whole.marginal_log_prob(self.include, self.exclude)

    def inclusion_probabilities(self) -> Tensor:
        return self._conditioned(self._whole).mean

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        law = self._conditioned(kernel_ensemble(self.kernel, self.measure, _TOLERANCE))
        return law.sample_indices(count, generator=generator)

    def _conditioned(self, law: LEnsemble) -> LEnsemble:
        return law.condition(self.include, self.exclude) if self.include + self.exclude else law


def pair_probabilities(law: LEnsemble, items: Tensor) -> Tensor:
    if law.event_shape[0] <= _MOST_DENSE or not len(items):
        return pairs_of(law.marginal_kernel()[items][:, items]) if len(items) else law.mean.new_zeros(0, 0)
    own = law.mean[items]
    given = [
        law.condition([item]).mean[items] if chance else own for item, chance in zip(items.tolist(), own, strict=True)
    ]
    pairs = own[:, None] * torch.stack(given)
    return (pairs + pairs.T) / 2


def kernel_overview(kernel: KernelFunction, measure: CountingMeasure, items: Tensor) -> Overview:
    """Exact, where that is cheap. An `LEnsemble` would hold the whole catalog's eigenvectors; this holds a chunk."""
    if kernel.rank is not None and kernel.rank <= _MOST_DENSE:

        def rows(which: Tensor | slice) -> Tensor:
            offsets, weights = measure.nodes(which)
            return kernel.linear_features(offsets) * weights.sqrt()[:, None]

        parts = (rows(slice(at, at + _CHUNK_ROWS)) for at in range(0, measure.count, _CHUNK_ROWS))
        values, vectors = torch.linalg.eigh(sum(part.mT @ part for part in parts))
        factor = rows(items) @ vectors / (1 + values.clamp_min_(0)).sqrt()
    elif measure.count <= _MOST_DENSE:
        values, vectors = torch.linalg.eigh(weighted_gram(kernel, measure.nodes()))
        factor = vectors[items] * (values.clamp_min_(0) / (1 + values)).sqrt()
    else:
        return Overview(None, None)
    coins = ([1 - chance, chance] for chance in (values / (1 + values)).tolist())
    return Overview(pairs_of(factor @ factor.mT).cpu(), reduce(np.convolve, coins, np.ones(1)))


def penalized_size(module: Kernel, kernel: KernelFunction, measure: CountingMeasure) -> Tensor:
    """What ``penalty`` multiplies: how alike the items are, how unlike their popularity, and the networks' weights."""
    count, is_free = measure.count, isinstance(measure.features, nn.Parameter)
    offsets = measure.features[:: 1 if is_free else -(-count // (_GROUP * _FEW_GROUPS))].double() - kernel.origin
    # Fixed features leave only the kernel's few parameters to shrink, and one item's share is enough for those.
    size = _likeness(kernel, offsets) / (1 if is_free else len(offsets))
    if is_free:
        size = size + spread(kernel.diagonal(offsets).clamp_min(_TINY).log() / 2) / 4
    if isinstance(measure.log_quality, nn.Parameter):
        size = size + spread(measure.log_quality) / 4
    layers = [part for owner in (module, measure) for part in owner.modules() if not isinstance(part, Kernel)]
    weights = dict.fromkeys(value for part in layers if part is not measure for value in part.parameters(recurse=False))
    return size + sum(value.square().sum() for value in weights if value.ndim > 1)


def _likeness(kernel: KernelFunction, offsets: Tensor) -> Tensor:
    """The sum of the similarities' fourth powers. That of their squares is much the same for any rows of low rank."""
    groups = -(-len(offsets) // _GROUP)
    index = torch.arange(groups * -(-len(offsets) // groups), device=offsets.device).view(-1, groups).T
    used, rows = index < len(offsets), offsets[index.clamp_max(len(offsets) - 1)]
    gram = kernel(rows, rows)
    scales = used / gram.diagonal(dim1=1, dim2=2).clamp_min(_TINY).sqrt()
    return 2 * (gram * scales[:, None] * scales[..., None]).triu(1).pow(4).sum()
