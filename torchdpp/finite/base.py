"""The verbs that all finite DPPs share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.finite.checks import ItemSubset, as_item_masks, as_sizes, member_name
from torchdpp.finite.enumeration import all_subsets, expectation
from torchdpp.finite.forms import Form
from torchdpp.finite.greedy import greedy_selection
from torchdpp.finite.pivoted import resolved
from torchdpp.finite.samplers import METHODS, Method, Samplers
from torchdpp.numerics.compat import tensor_version, validates
from torchdpp.numerics.devices import CPU, cpu_default, to_device
from torchdpp.numerics.inputs import as_tensor, flag, one_of, whole_number
from torchdpp.numerics.memory import affordable_floats, require_memory
from torchdpp.numerics.threads import unthreaded_if_small
from torchdpp.sampling.randomness import numpy_generator
from torchdpp.selection.result import Selection

# The entries of the matrices that are scored at once, when all subsets are.
_ENTRIES_AT_ONCE = 2**22
# The compiler cannot trace `dtype.to_real`.
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}

IndexDraws = TypeAliasType("IndexDraws", list[Any])
"""A list of draws. Each is a tensor of item indices or, for a batch, nested lists with such a tensor for each row."""


@cpu_default
class FiniteDPP(Distribution):
    """A distribution over 0/1 masks (..., N) of the subsets of N items.

    It is a form (the kernel), the items that conditioning has put in every draw and to which the form gives no
    weight, and the number of further items: one for all rows of the batch, one for each, or None for any number.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.boolean, 1)
    has_enumerate_support = True
    # The items that conditioning has ruled out. The form cannot tell them from others without weight.
    _excluded: frozenset[int] = frozenset()
    # Masks (..., N) of further included and excluded items, once the rows of a batch have conditions of their own.
    _rows: tuple[Tensor, Tensor] | None = None
    # An empty tensor on the kernel's own device, if that has no float64 and the form is therefore on the CPU.
    _anchor: Tensor | None = None

    def __init__(
        self, form: Form, validate_args: bool | None, size: Tensor | int | None = None, given: Tensor | None = None
    ) -> None:
        super().__init__(form.batch_shape, torch.Size([form.items]), validate_args)
        if given is not None and not given.is_cpu and form.matrix.is_cpu:
            self._anchor = given.new_empty(0)
        self._certain: list[int] = []
        self._size = size
        self._dtype = torch.promote_types(form.matrix.dtype, torch.float32)
        self._adopt(prepared(form, fixed_size=size is not None))

    def sample(
        self, sample_shape: Sequence[int] = (), *, method: Method = "auto", generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw random subsets, as masks with 1 for each item drawn and 0 for the others.

        Draws are exact, unless the distribution's `tolerance` is above 0. They have no gradient.

        Args:
            sample_shape: How many draws, as a shape such as `(100,)`. By default, one draw.
            method: The sampler. `"auto"` takes the one that it predicts to be fastest. All give the same distribution,
                and keep their set-up for later draws.
            generator: The source of randomness; by default PyTorch's global one.

        Returns:
            Floating-point masks of shape `sample_shape + batch_shape + (N,)`.

        Raises:
            InputError: The shape is not a tuple of whole numbers, or the method is unknown.
            MemoryLimitError: The masks would pass the memory limit. `sample_indices` makes no masks.

        Examples:
            >>> td.LEnsemble(torch.eye(5)).with_size(2).sample((3,)).sum(dim=-1)
            tensor([2., 2., 2.])
        """
        if not isinstance(sample_shape, Sequence):
            raise InputError(f"sample_shape must be a tuple, such as (100,), not {sample_shape!r}")
        shape = [whole_number(length, "sample_shape", minimum=0) for length in sample_shape]
        # Each entry takes a byte as a boolean, and then the result's size.
        entries = math.prod(shape) * self.batch_shape.numel() * self.event_shape[0]
        require_memory(entries * (1 + self._dtype.to_real().itemsize) / 8, "these masks, unlike sample_indices(),")
        draws = self._draw(math.prod(shape), method, generator)
        masks = np.zeros((len(draws), self.event_shape[0]), dtype=bool)
        for mask, draw in zip(masks, draws, strict=True):
            mask[draw] = True
        return self._real(torch.from_numpy(masks.reshape((*shape, *self.batch_shape, *self.event_shape))))

    def sample_indices(
        self, n: int = 1, *, method: Method = "auto", generator: torch.Generator | None = None
    ) -> IndexDraws:
        """Draw random subsets, as the indices of their items. For many items, this is lighter than `sample`.

        Args:
            n: How many draws.
            method: The sampler. `"auto"` takes the one that it predicts to be fastest. All give the same distribution,
                and keep their set-up for later draws.
            generator: The source of randomness; by default PyTorch's global one.

        Returns:
            A list of n draws, each a sorted int64 tensor (k,) with its own k. For a batch, each draw is a nested list
            in the batch's shape, with such a tensor for each row.

        Raises:
            InputError: `n` is not a whole number, or the method is unknown.
            MemoryLimitError: The draws would pass the memory limit.

        Examples:
            >>> td.MarginalDPP(torch.tensor([1.0, 0.0, 1.0]).diag()).sample_indices(2)
            [tensor([0, 2]), tensor([0, 2])]
        """
        draws = self._draw(whole_number(n, "n", minimum=0), method, generator)
        for draw in draws:
            draw.sort()
        nested: list[Any] = list(map(torch.from_numpy, draws))
        if (device := self._device) != CPU:
            nested = [draw.to(device) for draw in nested]
        shape = (n, *self.batch_shape)
        for depth in range(len(shape) - 1, 0, -1):
            step = shape[depth]
            nested = [nested[at * step : (at + 1) * step] for at in range(math.prod(shape[:depth]))]
        return nested

    def greedy(self, k: int | Sequence[int] | Tensor | None = None, *, pad: bool = False) -> Selection:
        """Pick a likely subset with no randomness: each pick is the item that makes the subset likeliest.

        This is `td.select` for a distribution. Items that `condition` has included come first, with a gain of 0,
        and count toward k. Excluded items and a layer's padding are never picked.

        Args:
            k: How many items: one number, or one for each row of a batch. By default, picks go on while they raise
                the subset's probability. A distribution of fixed size picks that many.
            pad: If a row has fewer than k items to pick from, end it with −1 instead of raising an error.

        Returns:
            A `Selection` with the `indices` (..., k) in the order picked, and their `gains` (..., k) in log det L. Rows
            that are shorter than others end with indices of −1 and gains of −inf. A pick beyond the kernel's rank
            has a gain of −inf too.

        Raises:
            InputError: k is below the number of items that `condition` has included, or above the number of items.
                Without `pad`, also if one row has fewer than k items to pick from.

        Examples:
            >>> td.LEnsemble(torch.tensor([3.0, 0.5, 2.0]).diag()).greedy().indices
            tensor([0, 2])
        """
        pad, (included, _), available = flag(pad, "pad"), self._condition_masks(), self._available()
        counts = None if self._size is None else self._size + self._certain_count()
        shape = self.batch_shape
        if k is not None:
            counts = as_sizes(k, "k")
            shape = self._broadcast(torch.as_tensor(counts).shape, "k")
            self._check_count(counts, pad)
        indices, gains = greedy_selection(self._form, counts, included, available & ~included)
        return Selection(
            *(part.expand(*shape, -1).contiguous() for part in (indices.to(self._device), self._real(gains)))
        )

    def log_prob(self, value: ArrayLike) -> Tensor:
        """The log-probability that a draw is exactly this subset. It has gradients to the kernel.

        Args:
            value: Subsets as 0/1 or boolean masks (..., N), not as lists of indices. They broadcast with the batch.

        Returns:
            One value for each subset, (...). An impossible subset gets −inf, and the rest of the batch keeps finite
            gradients.

        Raises:
            InputError: The masks have the wrong shape, or hold values other than 0 and 1.
            MemoryLimitError: The subsets are too many to score at once, or the kernel's matrix does not fit.

        Examples:
            >>> dpp = td.LEnsemble(torch.ones(2, 2))  # two duplicates
            >>> dpp.log_prob([[1, 0], [1, 1]]).exp()
            tensor([0.3333, 0.0000])
        """
        return self._real(self._log_prob(self._masks(value, self._form.matrix.device)))

    def marginal_log_prob(self, include: ItemSubset | None = None, exclude: ItemSubset | None = None) -> Tensor:
        """The log-probability that a draw has some items and lacks others, whatever else it holds.

        Args:
            include: Items that are in the draw, as indices or as a boolean mask (N,). For a batch, you may give each
                row its own: masks (..., N), or lists of indices, which may differ in length or be padded with −1.
            exclude: Items that are not in the draw, in the same forms.

        Returns:
            One value for each row of the batch, (...). It is −inf if the event is impossible.

        Raises:
            InputError: An index is out of range, an item is both included and excluded, or the shapes do not broadcast.

        Examples:
            >>> td.LEnsemble(torch.eye(3)).marginal_log_prob(include=[0], exclude=[2]).exp()
            tensor(0.2500)
        """
        log_weight, rest = self._given(include, exclude)
        value = log_weight - _log_total(self._form, self._size)
        return self._real(value.masked_fill(value.isneginf(), -torch.inf)).expand(rest.batch_shape)

    def condition(self, include: ItemSubset | None = None, exclude: ItemSubset | None = None) -> Self:
        """The distribution of draws, given that they have some items and lack others.

        The result has the same N items, with the same indices. Its draws and its sizes count the included items.

        Args:
            include: Items that are in the draw, as indices or as a boolean mask (N,). For a batch, you may give each
                row its own: masks (..., N), or lists of indices, which may differ in length or be padded with −1.
            exclude: Items that are not in the draw, in the same forms.

        Returns:
            A new distribution. Its batch shape is this one's, broadcast with that of the conditions.

        Raises:
            InputError: The condition has probability zero, an index is out of range, or the shapes do not broadcast.

        Examples:
            >>> td.LEnsemble(torch.eye(3)).condition(include=[0], exclude=[2]).mean
            tensor([1.0000, 0.5000, 0.0000])
            >>> td.LEnsemble(torch.eye(3)).condition(include=[[0], [1, 2]]).expected_size()
            tensor([2.0000, 2.5000])
        """
        log_weight, rest = self._given(include, exclude, weigh=self._size is not None)
        if (impossible := log_weight.isneginf()).any():
            raise InputError(f"cannot condition on an event of probability zero{member_name(impossible)}")
        return rest

    @property
    def mean(self) -> Tensor:
        """Each item's inclusion probability, which is its chance of being in a draw, (..., N)."""
        form = self._form
        inclusion = form.inclusion() if self._size is None else form.inclusion_at(self._size)
        return self._real(as_probability(inclusion + self._condition_masks()[0])).expand(self._mask_shape)

    @property
    def mode(self) -> Tensor:
        """The likeliest subset, as a mask (..., N), found by trying all of `enumerate_support()`."""
        with torch.no_grad():
            masks = self._support("mode", "greedy() finds a likely subset")
            best = self._scored(masks).argmax(dim=0, keepdim=True).cpu()
        return self._real(masks.expand(-1, *self._mask_shape).take_along_dim(best[..., None], dim=0)[0])

    def entropy(self) -> Tensor:
        """The exact entropy in nats, with gradients, found by going through all of `enumerate_support()`.

        Returns:
            One value for each row of the batch, (...).

        Raises:
            InputError: There are more than 65,536 subsets. The message says how to estimate the entropy.

        Examples:
            >>> td.LEnsemble(torch.eye(3)).entropy().exp().round()  # eight subsets, equally likely
            tensor(8.)
        """
        logs = self._scored(self._support("entropy", "estimate it by -dpp.log_prob(dpp.sample((1000,))).mean(0)"))
        return self._real(expectation(logs, -logs))

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """List every subset that has the size and meets the conditions. Some of them may have probability zero.

        Args:
            expand: Whether to repeat the subsets over the batch. If not, an axis along which they agree has length 1.

        Returns:
            Masks (count, ..., N). If a batch's rows differ in size or conditions, each gets impossible subsets too.

        Raises:
            InputError: There are more than 65,536, which is all subsets of 16 items. Padding and the items of a
                condition do not count.

        Examples:
            >>> td.FixedSizeDPP(torch.eye(3), 2).enumerate_support().tolist()
            [[1.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]
        """
        masks = self._real(self._support("enumerate_support", "draw some with sample()"))
        return masks.expand(-1, *self._mask_shape) if expand else masks

    @property
    def variance(self) -> Tensor:
        """The variance of each item's entry in a draw's mask, `mean * (1 - mean)`, (..., N)."""
        mean = self.mean
        return mean * (1 - mean)

    def expected_size(self) -> Tensor:
        """The mean number of items in a draw.

        Returns:
            One value for each row of the batch, (...), with gradients.

        Examples:
            >>> td.LEnsemble(torch.eye(6)).expected_size()
            tensor(3.)
        """
        if self._size is not None:
            return self._real(torch.as_tensor(self._size + self._certain_count()).expand(self.batch_shape))
        return self._real(self._form.inclusion().sum(dim=-1) + self._certain_count()).expand(self.batch_shape)

    def size_probabilities(self) -> Tensor:
        """The probability that a draw has k items, for each k from 0 to N.

        Returns:
            Probabilities (..., N + 1) that sum to 1. They have first derivatives only.

        Examples:
            >>> td.LEnsemble(torch.eye(2)).size_probabilities()
            tensor([0.2500, 0.5000, 0.2500])
        """
        form = self._form
        law = form.spectrum().size_probabilities() if self._size is None else form.reference.new_ones(1)
        before = torch.as_tensor(self._certain_count() + (0 if self._size is None else self._size), device=law.device)
        # Shifted by the items that every draw has, with zeros on both sides.
        places = (torch.arange(form.items + 1, device=law.device) - before[..., None] + 1).clamp(0, law.shape[-1] + 1)
        law = torch.nn.functional.pad(law, (1, 1)).expand(*self.batch_shape, -1)
        return self._real(law.gather(-1, places.expand(*self.batch_shape, -1)))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same laws over a larger batch. Factorizations are shared."""
        try:
            shape = self._members().expand(*batch_shape).shape if len(batch_shape) else torch.Size()
            fits = torch.broadcast_shapes(shape, self.batch_shape) == shape
        except RuntimeError:
            fits = False
        if not fits:
            raise InputError(f"cannot expand the batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}")
        result = object.__new__(type(self)) if _instance is None else _instance
        vars(result).update(vars(self))
        Distribution.__init__(result, shape, self.event_shape, validates(self))
        return result

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copied tensor counts its changes anew, and samplers may have been pickled by another version.
        vars(self).update(state)
        if "_kept_form" in state:
            self._adopt(state["_kept_form"])

    def __repr__(self) -> str:
        sizes = None if self._size is None else torch.as_tensor(self._size + self._certain_count()).tolist()
        size = "" if sizes is None else f", size={sizes}"
        return f"{type(self).__name__}(items={self.event_shape[0]}{size}, batch_shape={tuple(self.batch_shape)})"

    @property
    def _device(self) -> torch.device:
        """Where results go."""
        return (self._kept_form.matrix if self._anchor is None else self._anchor).device

    @property
    def _form(self) -> Form:
        if tensor_version(self._kept_form.matrix) != self._version:
            raise InputError("the kernel was changed in place after this distribution was made; make a new one")
        return self._kept_form

    @property
    def _mask_shape(self) -> torch.Size:
        return torch.Size((*self.batch_shape, *self.event_shape))

    def _adopt(self, form: Form) -> None:
        self._kept_form, self._version = form, tensor_version(form.matrix)
        self._samplers: dict[int, Samplers] = {}

    def _like(self, cls: Any, form: Form, size: Tensor | int | None) -> Any:
        """A distribution of that class with this one's dtype and conditions. The form may have a larger batch."""
        result = object.__new__(cls)
        vars(result).update(vars(self), _size=size)
        result._adopt(form)
        if form.matrix.ndim > 2:
            shape = torch.broadcast_shapes(form.batch_shape, self.batch_shape)
            Distribution.__init__(result, shape, self.event_shape, validates(self))
        return result

    def _broadcast(self, shape: Sequence[int], name: str) -> torch.Size:
        """The batch shape that goes with an argument which has this one."""
        try:
            return torch.Size(torch.broadcast_shapes(shape, self.batch_shape))
        except RuntimeError:
            raise InputError(
                f"{name} has rows of shape {tuple(shape)}, which do not broadcast with the batch "
                f"{tuple(self.batch_shape)}"
            ) from None

    def _spread(self, form: Form, shape: Sequence[int], name: str) -> Form:
        """The form with a kernel for each row of such an argument."""
        self._broadcast(shape, name)
        return form.expanded(torch.broadcast_shapes(shape, form.batch_shape))

    def _free_size(self, form: Form, size: Any) -> tuple[Form, Tensor | int]:
        """How many items a draw of this size has besides the included ones, and the form with a kernel for each."""
        sizes = as_sizes(size, "size")
        if isinstance(sizes, Tensor):
            form, sizes = self._spread(form, sizes.shape, "size"), sizes.to(form.matrix.device)
        return form, sizes - self._certain_count()

    def _condition_masks(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """The items (..., N) that conditioning has included, and those that it has excluded."""
        device = device or self._form.matrix.device
        included, excluded = torch.zeros(2, self.event_shape[0], dtype=torch.bool, device=device)
        for mask, items in ((included, self._certain), (excluded, self._excluded)):
            if items:
                mask[list(items)] = True
        if self._rows is None:
            return included, excluded
        return included | self._rows[0].to(device), excluded | self._rows[1].to(device)

    def _certain_count(self) -> Tensor | int:
        return len(self._certain) if self._rows is None else self._condition_masks()[0].sum(dim=-1)

    def _available(self, device: torch.device | None = None) -> Tensor:
        """The items (..., N) that a subset may hold."""
        return ~self._condition_masks(device)[1]

    def _check_count(self, k: Tensor | int, pad: bool) -> None:
        counts, certain, available = torch.broadcast_tensors(
            *(torch.as_tensor(part).cpu() for part in (k, self._certain_count(), self._available().sum(dim=-1)))
        )
        if (wrong := counts > (most := self.event_shape[0] - len(self._excluded))).any():
            left = " not excluded" if self._excluded else ""
            raise InputError(f"k is {int(counts[wrong][0])}, but there are only {most} items{left}")
        if (wrong := counts < certain).any():
            raise InputError(
                f"k is {int(counts[wrong][0])}, but it counts the {int(certain[wrong][0])} items that conditioning "
                f"has included{member_name(wrong)}"
            )
        if not pad and (wrong := counts > available).any():
            raise InputError(
                f"k is {int(counts[wrong][0])}, but the set{member_name(wrong)} has only {int(available[wrong][0])} "
                "items to pick from; pad=True ends such a set with -1"
            )

    def _log_prob(self, masks: Tensor) -> Tensor:
        """In float64, for booleans (..., N) that have been broadcast with the batch."""
        form, shape = self._form, masks.shape[:-1]
        require_memory(masks.numel() / 4, f"scoring {shape.numel():,} subsets at once")
        included, _ = self._condition_masks()
        possible, masks = (masks | ~included).all(dim=-1), masks & ~included
        if self._size is not None:
            possible &= masks.sum(dim=-1) == self._size
        members = self._members().expand(shape).flatten().to(masks.device)
        masks = (masks & possible[..., None]).reshape(-1, form.items)
        weights = form.log_weight(members, masks) if len(masks) else form.reference.new_empty(0)
        values = weights.reshape(shape) - _log_total(form, self._size)
        return values.masked_fill(~possible | values.isneginf(), -torch.inf)

    def _support(self, job: str, advice: str) -> Tensor:
        """Booleans (count, ..., N) on the CPU, with the batch's axes. A refusal comes before any matrix is formed."""
        included, _ = self._condition_masks(CPU)
        sizes = None if self._size is None else torch.as_tensor(self._size).flatten().tolist()
        masks = all_subsets(included, self._available(CPU) & ~included, sizes, job, advice)
        return _with_batch_axes(masks, len(self.batch_shape))

    def _scored(self, masks: Tensor) -> Tensor:
        """`_log_prob` of many subsets (count, ..., N), a part at a time."""
        matrix = self._form.matrix
        masks = masks.to(matrix.device).expand(torch.broadcast_shapes(masks.shape, self._mask_shape))
        entries = masks.shape[1:-1].numel() * self._form.scoring_entries(
            int(masks.sum(dim=-1).max()) if masks.numel() else 0
        )
        if matrix.requires_grad and torch.is_grad_enabled():
            require_memory(4 * len(masks) * entries, f"the gradient through {len(masks):,} subsets a row")
        return torch.cat([self._log_prob(part) for part in masks.split(max(_ENTRIES_AT_ONCE // max(entries, 1), 1))])

    def _members(self) -> Tensor:
        """For each position in the batch, its kernel's index in the form's flattened batch."""
        shape = self._form.batch_shape
        return torch.arange(shape.numel()).reshape(shape).expand(self.batch_shape)

    def _sampler(self, member: int) -> Samplers:
        form = self._form
        if member not in self._samplers:
            size = self._size
            if isinstance(size, Tensor):
                size = int(size.expand(form.batch_shape).flatten()[member])
            self._samplers[member] = Samplers(form.member(member), size)
        return self._samplers[member]

    def _draw(self, count: int, method: str, generator: torch.Generator | None) -> list[np.ndarray]:
        """``count`` draws for each position in the batch, the position running fastest."""
        one_of(method, "method", METHODS)
        rng = numpy_generator(generator)
        shape, batch = self._kept_form.matrix.shape, self.batch_shape
        total = count * batch.numel()
        # An array and its tensor take about as much as 40 numbers, besides their items.
        if total > 1 and total * (40 + shape[-1]) > affordable_floats():
            require_memory(total * (40 + float(self.expected_size().detach().max())), f"{total:,} draws")
        with unthreaded_if_small(shape[-2] * shape[-1]):
            if batch:
                members = self._members().flatten().tolist() if count else []
                columns = [self._sampler(member).draw(count, method, rng) for member in members]
                draws = [draw for row in zip(*columns, strict=True) for draw in row]
            else:
                draws = self._sampler(0).draw(count, method, rng) if count else []
        if self._rows is not None:
            masks = self._condition_masks()[0].expand(self._mask_shape).flatten(end_dim=-2).cpu().numpy()
            certain = [mask.nonzero()[0] for mask in masks] * count
            return [np.concatenate(parts) for parts in zip(draws, certain, strict=True)]
        return [np.concatenate([draw, self._certain]) for draw in draws] if self._certain else draws

    def _given(self, include: Any, exclude: Any, weigh: bool = True) -> tuple[Tensor, Self]:
        """The event's log-weight (or only whether it is zero), and the distribution given it, if it is possible."""
        form, (included, excluded) = self._form, self._condition_masks()
        include = as_item_masks(include, "include", form.items).to(included.device)
        exclude = as_item_masks(exclude, "exclude", form.items).to(included.device)
        form = self._spread(form, include.shape[:-1], "include")
        try:
            both = include & exclude
        except RuntimeError:
            shapes = f"{tuple(include.shape[:-1])} and {tuple(exclude.shape[:-1])}"
            raise InputError(f"the rows of include and exclude, of shapes {shapes}, do not broadcast") from None
        form = self._spread(form, exclude.shape[:-1], "exclude")
        if both.any():
            raise InputError(
                f"item {int(both.nonzero()[0, -1])} is both included and excluded{member_name(both.any(dim=-1))}, "
                "an event of probability zero"
            )
        added = include & ~included
        log_weight, rest = form.given(added, exclude)
        rest, size = resolved(rest, self._size is not None), self._size
        if size is not None:
            size = size - (int(added.sum()) if added.ndim == 1 else added.sum(dim=-1))
            rest.check_resolves(size)
        if weigh:
            log_weight = log_weight + _log_total(rest, size)
        result = self._like(type(self), rest, size)
        if both.ndim == 1 and self._rows is None:
            result._certain = (included | include).nonzero()[:, 0].tolist()
            result._excluded = self._excluded.union(exclude.nonzero()[:, 0].tolist())
        else:
            result._rows = included | include, excluded | exclude
        return log_weight.masked_fill((exclude & included).any(dim=-1), -torch.inf), result

    def _masks(self, value: Any, device: torch.device, check: bool = True) -> Tensor:
        given = as_tensor(value, "value", ": 0/1 masks, not lists of item indices")
        if given.shape[-1:] != self.event_shape:
            raise InputError(f"value must be 0/1 masks of shape (..., {self.event_shape[0]}), not {tuple(given.shape)}")
        masks = given != 0
        if check and validates(self) and given.dtype != torch.bool and (given != masks.to(given.dtype)).any():
            raise InputError("value must be masks of 0 and 1 only, not item indices or probabilities")
        try:
            return masks.to(device).expand(torch.broadcast_shapes(masks.shape, self._mask_shape))
        except RuntimeError:
            raise InputError(
                f"value of shape {tuple(given.shape)} does not broadcast with the batch {tuple(self.batch_shape)}"
            ) from None

    def _real(self, value: Tensor) -> Tensor:
        value, device = value.to(_REAL.get(self._dtype, self._dtype)), self._device
        return value if value.device == device else to_device(value, device)


@register_kl(FiniteDPP, FiniteDPP)
@cpu_default
def _kl_divergence(p: FiniteDPP, q: FiniteDPP) -> Tensor:
    if p.event_shape != q.event_shape:
        raise InputError(f"the two DPPs must have the same items, but have {p.event_shape[0]} and {q.event_shape[0]}")
    advice = "estimate it by (p.log_prob(draws) - q.log_prob(draws)).mean(0), with draws = p.sample((1000,))"
    masks = _with_batch_axes(p._support("kl_divergence", advice), len(p._broadcast(q.batch_shape, "q")))
    logs = p._scored(masks)
    divergence = expectation(logs, logs - q._scored(masks).to(logs.device))
    return to_device(divergence.to(torch.promote_types(p._dtype, q._dtype).to_real()), p._device)


def prepared(form: Form, fixed_size: bool) -> Form:
    """The form to keep: pivoted if its scales call for it, and cleaned if its rounding would count."""
    form = resolved(form, any_scale=fixed_size)
    return form.cleaned() if fixed_size or form.is_noisy() else form


def as_probability(value: Tensor) -> Tensor:
    """Rounding is clipped from the value alone: at 0 and 1 the gradient still counts."""
    return value.detach().clamp(0, 1) + (value - value.detach())


def _with_batch_axes(masks: Tensor, count: int) -> Tensor:
    return masks.reshape(len(masks), *[1] * (count + 2 - masks.ndim), *masks.shape[1:])


def _log_total(form: Form, size: Tensor | int | None) -> Tensor:
    return form.log_total() if size is None else form.spectrum().log_weight(size)
