"""The names under which a state's parts are stored. They are part of the format, and never change.

Each record has a table from a stored name to its field. Renaming a field changes the right side
alone. A field that no table lists is not saved.
"""

from unfolded_bdd.frontend import block, clock, level, pilots, records
from unfolded_bdd.frontend.observation import (
    covariance,
    floor,
    hold,
    interference,
    jitter,
    offsets,
    schedule,
)
from unfolded_bdd.inference import gaussian, kalman
from unfolded_bdd.inference.bdd import mixture, statistics
from unfolded_bdd.inference.beams import autoregression
from unfolded_bdd.inference.beams import filter as beam_filter
from unfolded_bdd.inference.forecast import past
from unfolded_bdd.inference.wideband import conditions, dynamics, memory, resolution, window
from unfolded_bdd.trackers import adaptive, amp_si, birth_death, genie_kalman, kf_ml
from unfolded_bdd.trackers.wideband import groups, tracker


def _table(names: str) -> dict[str, str]:
    """From words "stored=field", or "stored" where the field is called the same."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in names.split()}


STORED_NAMES: dict[type, dict[str, str]] = {
    record: _table(names)
    for record, names in {
        records.Call: "batched numpy subcarriers pilots known_noise",
        clock.Clock: "last_time=last usual_interval=usual intervals",
        level.Level: "scale power noise_std blocks fingerprint noise_age",
        # The observation model.
        records.Impairments: "gap misled absences pilot_pattern=pattern schedule offsets "
        "noise=covariance sample_and_hold=held",
        pilots.Pattern: "last_pilot=last disjoint_share=disjoint changes",
        schedule.Schedule: "residual_power=residual clean_blocks=clean",
        offsets.Offsets: "phase_delay_gain=values quarter_turns=turns turn_rate usual_gain jitter",
        jitter.Jitter: "change error_variance=error excess precision removed",
        covariance.Covariance: "floor spatial assumed_variance=assumed interference",
        floor.Floor: "recent_blocks=recent lag_covariance=covariance snapshots uneven_share=uneven "
        "mode_powers=modes weak_modes",
        interference.Spatial: "covariance filters",
        block.Interference: "white directional nulls",
        hold.Held: "channel counts record noise_var tests weight lost",
        # The trackers' memories.
        gaussian.Gaussian: "mean variance",
        mixture.Mixture: "log_weight mean variance",
        mixture.BddParameters: "birth_rate death_rate alpha power",
        mixture.SparseParameters: "activity power",
        statistics.Statistics: "stayed_zero born died survived active_energy pair_energy "
        "pair_product",
        birth_death.BddMemory: "posterior parameters statistics",
        amp_si.AmpMemory: "side_information parameters",
        kalman.Belief: "mean covariance",
        kf_ml.KalmanMemory: "belief moments",
        genie_kalman.GenieMemory: "belief support parameters",
        adaptive.AdaptiveMemory: "beams sparse direction conditions lead",
        beam_filter.BeamMemory: "history averages variance backlog hidden",
        beam_filter.BeamAverages: "power innovation surprise",
        beam_filter.BeamConditions: "floor rank repetition",
        autoregression.History: "past gram",
        tracker.WidebandMemory: "frequencies groups",
        groups.Group: "trials resolution blocks sounded_tones=kept filter past",
        resolution.Resolution: "width users",
        memory.Memory: "atoms averages beams first_delay=first offsets conditions window ages",
        dynamics.Atoms: "amplitudes energy recent power drift",
        memory.Averages: "innovation powers backlog hidden nulled_error=nulled",
        memory.Beams: "vectors sums samples",
        conditions.Conditions: "information lateness omitted unseen sounding gap",
        window.Window: "matched precision orthogonal pilots",
        past.Past: "blocks ages noise estimated",
    }.items()
}
