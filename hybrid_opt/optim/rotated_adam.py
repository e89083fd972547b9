"""The public optimizer: its arguments, its groups, and the way from gradients to stacks and back."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext
from itertools import groupby
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.vectors import as_real, whole_shaped
from hybrid_opt.optim import rates, start, stored
from hybrid_opt.optim.decay import largest_decay
from hybrid_opt.optim.settings import Group, checked
from hybrid_opt.optim.stack import BETAS, Stack, State, first_state, in_stacks, kind_of

# Each parameter with its group. A position is an index into these.
Entries = list[tuple[Tensor, Group]]


class RotatedAdam(Optimizer):
    """Adam in the leading eigenvectors of each weight matrix's gradients. It takes all of a model's parameters.

    Args:
        params: Parameters or groups of them, as for AdamW.
        lr: The learning rate, in Adam's units. With None, it follows from the weights' shapes and `total_steps`, and is
            a tenth of that for pretrained weights. It is in `param_groups` at once.
        weight_decay: Decoupled, as in AdamW.
        rank: The eigenvectors that are followed on each side of a matrix. "auto" depends on its shape alone.
        total_steps: If given, the rate warms up and then decays to zero over this many steps, with no scheduler.

    >>> round(RotatedAdam(torch.nn.Linear(128, 128).parameters()).param_groups[0]["lr"], 4)
    0.0088
    """

    _stacks: dict[tuple[int, ...], Stack]
    _notice: str | None

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        weight_decay: float = 0.0,
        rank: int | Literal["auto"] = "auto",
        total_steps: int | None = None,
    ) -> None:
        settings = {"lr": lr, "weight_decay": weight_decay, "rank": rank, "total_steps": total_steps, "betas": BETAS}
        self._forget()
        super().__init__(params, checked(settings) | {"format": stored.FORMAT, "step": 0})
        self.defaults["scale"] = start.scale_of(self._params)
        self._complete(self.param_groups)
        # Schedulers of other libraries read a number there.
        if lr is None:
            self.defaults["lr"] = self.param_groups[0]["lr"]

    def add_param_group(self, param_group: Group) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f'A group must be a dict such as {{"params": ...}}, not a {type(param_group).__name__}.')
        is_later = "scale" in self.defaults
        param_group.update(checked(param_group))
        if "natural_lr" in self.defaults:
            param_group.setdefault("lr", None)
        super().add_param_group(param_group)
        if is_later:
            param_group["step"] = self.param_groups[0]["step"]
            self._complete([param_group])

    def _complete(self, groups: list[Group]) -> None:
        """With what the weights decide. Groups without a rate are judged together, as parts of one model."""
        for group in groups:
            group["scale"] = self.param_groups[0].get("scale", self.defaults["scale"])
        if not (unrated := [group for group in groups if group["lr"] is None]):
            return
        known = self.defaults.get("natural_lr")
        rate = natural = known or start.natural_rate_of(self._params, self.defaults["total_steps"])
        if self.defaults["lr"] is None:
            self.defaults["natural_lr"] = natural
        if start.is_pretrained([param for group in unrated for param in group["params"]]):
            rate = rates.PRETRAINED_SHARE * natural
            # It waits for a step, since a checkpoint that brings its own rate may be loaded first.
            self._notice = (
                f"RotatedAdam: these weights look pretrained, so it fine-tunes them at lr={rate:.2g}. "
                f"To choose for yourself, pass lr. New weights of these shapes would get lr={natural:.2g}."
            )
        for group in unrated:
            group["lr"] = rate

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        gradients = {param: param.grad for param in self._params if param.grad is not None}
        self._update({param: shards.local(shards.summed(part)) for param, part in gradients.items()}, Ranks())
        return loss

    @torch.compiler.disable
    def _update(self, gradients: dict[Tensor, Tensor], ranks: Ranks) -> None:
        """From the entries that this rank holds. `ranks` hear of each other's failures, where the caller wants that."""
        self._warn()
        entries = self._entries
        parts = {i: as_real(gradients[param].to_dense()) for i, (param, _) in enumerate(entries) if param in gradients}
        placed = self._placed(entries, list(parts))
        owners = shards.Owners(self._params, ranks) if placed else None
        weights = {i: as_real(entries[i][0]) for i in parts}
        wholes = [owners.gather(some, placed) if owners else some for some in (parts, weights)]
        stacks = self._directions(entries, *wholes)
        if owners:
            with ranks.together():
                found = {i: direction for stack in stacks for i, direction in stack.items()}
            stacks = iter([owners.scatter(found, placed)])
        # Without shards, each stack's directions are let go before the next one's are made.
        with nullcontext() if owners else ranks.together():
            for directions in stacks:
                for _, own in groupby(sorted(directions), lambda i: id(entries[i][1])):
                    members = list(own)
                    _descend([weights[i] for i in members], list(map(directions.pop, members)), entries[members[0]][1])
        for group in self.param_groups:
            group["step"] += 1

    def _directions(
        self, entries: Entries, gradients: dict[int, Tensor], weights: dict[int, Tensor]
    ) -> Iterator[dict[int, Tensor]]:
        """Stack by stack."""
        for members, stack in self._stacks_for(entries, gradients).items():
            param, group = entries[members[0]]
            share = 1.0 if stack.is_flat else rates.rate_share(param.shape, group["scale"])
            own = [weights[i].neg() if group.get("maximize") else weights[i] for i in members]
            decay = largest_decay(group["lr"], group["scale"])
            # A training step may run inside autocast.
            with torch.autocast(gradients[members[0]].device.type, enabled=False):
                given = [gradients[i] for i in members]
                found = dict(zip(members, stack.directions(given, own, group["betas"], share, decay), strict=True))
            yield found

    def _stacks_for(self, entries: Entries, gradients: dict[int, Tensor]) -> dict[tuple[int, ...], Stack]:
        """They last for as long as the same parameters get gradients. One without a gradient is left as it is."""
        states = {i: self.state[entries[i][0]] for i in gradients}
        kept = {
            members: stack
            for members, stack in self._stacks.items()
            if all(i in states for i in members) and stack.holds(states[i] for i in members)
        }
        if len(kept) == len(self._stacks) and sum(map(len, kept)) == len(states):
            return kept
        for i in {i for members in self._stacks for i in members}.difference(states):
            # A view would keep the whole of its old stack alive.
            state = self.state.get(entries[i][0], {})
            state.update({key: part.clone() for key, part in state.items() if isinstance(part, Tensor)})
        for i, state in states.items():
            if "step" not in state:
                with torch.autocast(gradients[i].device.type, enabled=False):
                    state.update(first_state(gradients[i], _rank(*entries[i])))
        stacks = in_stacks(
            (i, (_kind(*entries[i]), kind_of(states[i])), part.numel(), part.device) for i, part in gradients.items()
        )
        self._stacks = {}
        for members in map(tuple, stacks):
            device = gradients[members[0]].device
            self._stacks[members] = kept.get(members) or Stack([states[i] for i in members], device)
        return self._stacks

    def _placed(self, entries: Entries, positions: list[int]) -> dict[int, int]:
        """The rank that steps each sharded matrix. The largest new stack goes first, to the rank that has least."""
        split = [i for i in positions if shards.parts_of(entries[i][0]) > 1 and _rank(*entries[i])]
        if fresh := [i for i in split if "owner" not in self.state[entries[i][0]]]:
            loads = [0] * shards.group_of(entries[fresh[0]][0]).size()
            for param, state in self.state.items():
                loads[state.get("owner", 0)] += param.numel() * ("owner" in state)
            new = (entries[i] for i in fresh)
            stacks = in_stacks((param, _kind(param, group), param.numel(), param.device) for param, group in new)
            for members in sorted(stacks, key=lambda stack: -len(stack) * stack[0].numel()):
                owner = loads.index(min(loads))
                loads[owner] += len(members) * members[0].numel()
                for param in members:
                    self.state[param]["owner"] = owner
        return {i: state["owner"] for i in positions if "owner" in (state := self.state[entries[i][0]])}

    def _warn(self) -> None:
        group = self.param_groups[0]
        # torch's distributed checkpoint takes a step at a rate of zero before it loads.
        if self._notice and any(isinstance(one["lr"], Tensor) or one["lr"] for one in self.param_groups):
            notice, self._notice = self._notice, None
            warnings.warn(notice, stacklevel=2)
        if group["step"] == group["total_steps"]:
            warnings.warn(
                f"RotatedAdam has taken its total_steps={group['total_steps']}, and its rate has decayed to almost "
                "zero. To train for longer, pass the number of optimizer steps in the whole run.",
                stacklevel=2,
            )

    def state_dict(self) -> dict[str, Any]:
        """If the weights are sharded, all ranks must call it."""

        def in_stored_form(_: Optimizer, found: dict[str, Any]) -> None:
            params = stored.keyed(found, self.param_groups)
            states = found["state"]
            found["state"] = {key: stored.saved(states[key], param) for key, param in params.items() if key in states}

        with self.register_state_dict_post_hook(in_stored_form, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        states: dict[Tensor, State] = {}

        def set_states_aside(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            stored.check(given, self.param_groups)
            params = stored.keyed(given, self.param_groups)
            states.update({param: given["state"][key] for key, param in params.items() if given["state"].get(key)})
            return given | {"state": {}}

        def restore_states(_: Optimizer) -> None:
            entries = self._entries
            placed = self._placed(entries, [i for i, (param, _) in enumerate(entries) if param in states])
            for i, (param, _group) in enumerate(entries):
                if param in states:
                    self.state[param] = stored.loaded(states[param], param, placed.get(i))

        # As hooks, so that the user's own hooks see what they would with any optimizer.
        with (
            self.register_load_state_dict_pre_hook(set_states_aside),
            self.register_load_state_dict_post_hook(restore_states, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    def _forget(self) -> None:
        """What is not stored."""
        self._stacks, self._notice = {}, None

    @property
    def _entries(self) -> Entries:
        return [(param, group) for group in self.param_groups for param in group["params"]]

    @property
    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]


def _rank(param: Tensor, group: Group) -> int | str:
    return group["rank"] if rates.is_matrix(param.shape) else 0


def _kind(param: Tensor, group: Group) -> Hashable:
    return id(group), param.dtype, _rank(param, group) and whole_shaped(param).shape


def _descend(weights: list[Tensor], directions: list[Tensor], group: Group) -> None:
    rate = group["lr"] * rates.scheduled(group["step"], group["total_steps"])
    if group["weight_decay"]:
        torch._foreach_mul_(weights, 1 - rate * group["weight_decay"])
    rate = rate if group.get("maximize") else -rate
    if isinstance(rate, Tensor):
        # Reading it would make the host wait.
        torch._foreach_mul_(directions, rate)
        rate = 1.0
    torch._foreach_add_(weights, directions, alpha=rate)
