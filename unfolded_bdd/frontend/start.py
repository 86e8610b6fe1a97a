"""The state for a stream's first block, and for a row that has observed nothing so far."""

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level, initial_level
from unfolded_bdd.frontend.method import Method
from unfolded_bdd.frontend.noise import FIRST_NOISE_PASSES
from unfolded_bdd.frontend.observation.covariance import no_covariance
from unfolded_bdd.frontend.observation.floor import over_band
from unfolded_bdd.frontend.observation.fusion import no_record
from unfolded_bdd.frontend.observation.hold import nothing_held
from unfolded_bdd.frontend.observation.offsets import no_offsets
from unfolded_bdd.frontend.observation.schedule import Schedule
from unfolded_bdd.frontend.pilots import no_pattern
from unfolded_bdd.frontend.pipeline import normalised, track_block
from unfolded_bdd.frontend.records import Impairments, State
from unfolded_bdd.numerics.trees import choose


def ready_state(method: Method, inputs: Inputs, state: State | None, alone: bool = False) -> State:
    """The state from which `track_block` can take this block; `alone` has no impairments."""
    if state is None:
        return _first_state(method, inputs, alone)[0]
    carried, used = state.impairments, _parts_used(method, inputs.noise_std is not None)
    if not alone and (carried is None or tuple(map(bool, carried[-4:])) != used):
        block = normalised(method, inputs, state)
        state = state._replace(impairments=_impairments(method, block, carried))
    if state.started and not method.options.synchronise:
        return state
    return _with_fresh_rows(method, inputs, state, alone)


def rows_to_start(inputs: Inputs, state: State) -> Tensor:
    """Where this block sounds a row that has observed nothing, or was misled."""
    band = inputs.with_band()
    sounded = band.received.any((2, 3), keepdim=True) & band.pilots.any((2, 3), keepdim=True)
    return _fresh(state) & sounded


def _fresh(state: State) -> Tensor:
    fresh, carried = state.level.blocks == 0, state.impairments
    return fresh if carried is None else fresh | (carried.misled > 0)


def _with_fresh_rows(method: Method, inputs: Inputs, state: State, alone: bool) -> State:
    """Start the rows that this block sounds, if they have observed nothing or were misled.

    A misled tracker keeps only what it knows of the offsets. Until now it could still forecast.
    """
    carried, fresh = state.impairments, _fresh(state)
    if not (fresh.any() and rows_to_start(inputs, state).any()):
        return state
    first, block = _first_state(method, inputs, alone)
    fresh = fresh & block.observed
    level = Level(*map(torch.where, [fresh] * len(first.level), first.level, state.level))
    memory = method.restart(fresh.flatten(), first.memory, state.memory)
    if carried is not None and carried.offsets is not None and first.impairments is not None:
        again = carried.misled * fresh.any(1, keepdim=True) > 0
        anew = first.impairments._replace(offsets=carried.offsets.anew())
        if over_band(block):  # offsets do not disturb a floor over subcarriers
            anew = anew._replace(covariance=carried.covariance)
        carried = choose(again, anew, carried)
    return state._replace(level=level, memory=memory, impairments=carried)


@torch.no_grad()
def _first_state(method: Method, inputs: Inputs, alone: bool) -> tuple[State, Block]:
    """An unknown noise variance is first settled by tracking this block several times."""
    like = inputs.with_band().received.real
    level = initial_level(like, like.shape[1] if method.per_subcarrier else 1)
    state = State(method.method, method.state_shape(inputs), False, level, None)
    for passes_left in range(FIRST_NOISE_PASSES * (inputs.noise_std is None), -1, -1):
        block = normalised(method, inputs, state)
        impairments = None if alone else _impairments(method, block, None)
        state = state._replace(memory=method.initial_memory(block), impairments=impairments)
        if not inputs.pilots.requires_grad:
            state = state._replace(pilots=block.pilots)
        if passes_left:
            noise_std = track_block(method.for_first_noise(), inputs, state).state.level.noise_std
            state = state._replace(level=level._replace(noise_std=noise_std))
    return state, block


def _parts_used(method: Method, known_noise: bool) -> tuple[bool, ...]:
    """Whether the `method` has offsets, a covariance, a held channel and a record."""
    trusted = (known_noise and method.options.trust_noise_var) or not method.is_linear()
    synchronises = method.options.synchronise  # its first reference is the held channel
    fuses = method.fusion is not None and method.is_linear()
    return synchronises, method.learns and not trusted, fuses or synchronises, fuses


def _impairments(method: Method, block: Block, old: Impairments | None) -> Impairments:
    """The parts that the `method` uses: those of `old`, or else blank ones."""
    zero = torch.zeros_like(block.unit)
    absences = zero.repeat(1, 1, block.received.shape[2], 1)
    old = old or Impairments(
        zero, zero, absences, no_pattern(block.pilots, len(zero)), Schedule(zero, zero)
    )
    synchronises, fits_r, holds, fuses = _parts_used(method, block.known_noise)
    held = (old.held or nothing_held(block)) if holds else None
    return old._replace(
        offsets=(old.offsets or no_offsets(block)) if synchronises else None,
        covariance=(old.covariance or no_covariance(block, method.whitens)) if fits_r else None,
        held=held,
        record=(old.record or no_record(held)) if held and fuses else None,
    )
