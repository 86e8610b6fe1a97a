import importlib.util

import numpy as np
import pytest
import torch
from support import SMALL, normal, simulate

from unfolded_bdd import InputError
from unfolded_bdd.channel import three_gpp
from unfolded_bdd.channel.beamspace import to_beams
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import SPLITS, DataSettings
from unfolded_bdd.data.sources import Source
from unfolded_bdd.training.data import ChannelData


def test_process_has_the_stated_statistics_on_both_sides_of_a_change():
    before = {"birth_rate": 0.1, "death_rate": 0.3, "alpha": 0.8, "power": 2.0}
    after = {"birth_rate": 0.3, "death_rate": 0.1, "alpha": 0.4, "power": 2.0}
    beams = to_beams(simulate(20, blocks=40, change={"block": 20, **after}, **before).H)
    assert (beams[:, 0].abs() > 1e-4).float().mean() == pytest.approx(0.25, abs=0.02)
    for x, truth in ((beams[:, :20], before), (beams[:, 20:], after)):
        old, new = x[:, :-1], x[:, 1:]
        was, now = old.abs() > 1e-4, new.abs() > 1e-4
        power = new[now].abs().square().mean()
        alpha = (new * old.conj())[was & now].mean().real / power
        measured = now[~was].float().mean(), (~now)[was].float().mean(), alpha, power
        assert list(map(float, measured)) == pytest.approx(list(truth.values()), rel=0.04)


def test_sounding_has_the_stated_snr_and_pilots():
    batch = simulate(20, snr_db=7, blocks=40)
    clean = batch.H @ batch.P
    noise = (batch.Y - clean).abs().square().mean()
    assert noise == pytest.approx(0.2 * 64 / 10**0.7, rel=0.01)
    assert 10 * (clean.abs().square().mean() / noise).log10() == pytest.approx(7, abs=0.2)
    torch.testing.assert_close(batch.P**4, -torch.ones_like(batch.P))
    shaped = simulate(condition=50, **SMALL).P
    assert torch.linalg.cond(shaped[0, 0]) == pytest.approx(50, rel=1e-3)
    assert shaped.abs().square().mean() == pytest.approx(1, rel=1e-4)


def test_trials_depend_on_seed_split_and_epoch_but_not_on_batching():
    def first(seed, split, epoch, batch_size=2):
        batches = ChannelBatches(DataSettings(**SMALL), seed, split, 4, batch_size)
        batches.epoch = epoch
        return torch.cat([batch.Y for batch in batches])

    sets = [first(s, split, e) for s in (0, 2**32) for split in SPLITS for e in (0, 1)]
    assert len({float(trial.abs().sum()) for trials in sets for trial in trials}) == 4 * len(sets)
    torch.testing.assert_close(first(0, "train", 0, batch_size=3), sets[0])


@pytest.mark.parametrize("source", ["cdl", "uma", "umi"])
def test_3gpp_channels_are_seeded_cached_and_leave_torch_alone(source, tmp_path, monkeypatch):
    settings, before = SMALL | {"source": source}, torch.get_rng_state()
    fresh, stored = simulate(**settings), simulate(cache_dir=str(tmp_path), **settings)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(fresh.H, stored.H)
    assert not torch.equal(*fresh.H)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert torch.equal(simulate(cache_dir=str(tmp_path), **settings).H, fresh.H)
    with pytest.raises(InputError, match="pip install"):
        simulate(**settings)


def test_doppler_stays_within_speed_over_wavelength():
    channel = three_gpp.draw_channel(three_gpp.ChannelSetting("A", 60, rx=2, tx=4), 3, 256).numpy()
    spectrum = (abs(np.fft.fft(channel.T * np.hanning(256))) ** 2).sum((0, 1))
    frequency, limit = abs(np.fft.fftfreq(256, 1e-3)), 60 / 3.6 * 3.5e9 / 3e8
    assert spectrum[frequency > 1.1 * limit].sum() < 1e-4 * spectrum.sum()
    assert spectrum[frequency > 0.3 * limit].sum() > 0.05 * spectrum.sum()


def test_a_file_is_split_by_trial(tmp_path):
    channels = normal(np.random.default_rng(0), 10, 5, 2, 4)
    np.save(tmp_path / "h.npy", channels)
    settings = DataSettings(source="file", path=str(tmp_path / "h.npy"))
    parts = [Source(settings, 0, split).recorded.channels for split in SPLITS]
    assert [len(part) for part in parts] == [6, 2, 2]
    np.testing.assert_array_equal(np.concatenate(parts), channels)


def test_one_long_recording_is_cut_in_time_for_training_only(tmp_path):
    channel = normal(np.random.default_rng(0), 50, 3, 4)
    np.save(tmp_path / "h.npy", channel)
    data = {"source": "file", "path": str(tmp_path / "h.npy"), "blocks": 5}
    sets = ChannelData(data, 0, dict.fromkeys(SPLITS, 4), 2).sets
    parts = [sets[split].sources[0].recorded.channels for split in SPLITS]
    assert [part.shape[:2] for part in parts] == [(1, 30), (2, 5), (2, 5)]
    np.testing.assert_array_equal(np.concatenate([p.reshape(-1, 3, 4) for p in parts]), channel)
    np.testing.assert_allclose(simulate(**data).H[0], channel[:5], rtol=1e-6)
    np.testing.assert_allclose(simulate(**data, split_by="time").H, parts[2], rtol=1e-6)


def test_users_share_one_symbol_of_a_hopping_comb_with_their_own_channels_and_powers():
    sizes = {"rx": 2, "tx": 1, "blocks": 4, "subcarriers": 64, "source": "cdl", "model": "A"}
    sounding = {"comb": 4, "comb_offset": 3, "pattern": "hopping", "cyclic_shifts": True}
    batch = simulate(1, users=2, user_power_db=[0, -20], snr_db=10, **sizes, **sounding)
    H, P, present = batch.H[0].numpy(), batch.P[0].numpy(), ~batch.missing[0].numpy()
    np.testing.assert_allclose(np.mean(abs(H) ** 2, (0, 1, 2)), [1, 0.01], rtol=1e-4)
    assert abs(np.vdot(H[..., 0], H[..., 1])) < 0.9 * 0.1 * H[..., 0].size
    np.testing.assert_array_equal(present[1].nonzero()[0], [35, 39, 43, 47])
    np.testing.assert_allclose((P[..., 1, 0] / P[..., 0, 0])[1, present[1]], [1, -1] * 2, atol=1e-5)
    assert float(batch.noise_var) == pytest.approx(0.1, rel=1e-4)
    assert np.mean(abs(batch.Y[0].numpy() - H @ P)[present] ** 2) == pytest.approx(0.1, rel=0.5)
