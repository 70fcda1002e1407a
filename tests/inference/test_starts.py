"""Chains that agree must not do so because they all started on one side."""

import numpy as np
import pytest
from checks import FEW

import panelzoo
from benchmarks.edited_models import EDITS
from panelzoo.inference.mode_search import on_the_other_side
from panelzoo.inference.nuts import Nuts
from panelzoo.inference.steps.compound import CompoundChain


def test_only_an_offset_on_the_side_of_all_others_is_negated():
    others = [np.array([0.1, -0.2, 0.3, 0.4]), np.array([0.5, -0.6, -0.7, 0.8])]
    last = np.array([0.2, -0.3, 0.4, -0.5])
    assert on_the_other_side(last, others).tolist() == [-0.2, 0.3, 0.4, -0.5]
    assert on_the_other_side(last, []).tolist() == last.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_chains_start_on_both_sides_of_every_parameter(sampler, markets_table, monkeypatch, tmp_path):
    starts = []

    class Started(Exception):
        pass

    def from_nuts(nuts, label, whitenings, positions, *_):
        starts.extend(positions - nuts.density.flatten(nuts.density.start))
        raise Started

    def from_steps(chain, point):
        layout = chain.target.layout
        if (offset := layout.flatten(point) - layout.flatten(layout.start)).any():
            starts.append(offset)
        if len(starts) == 3:
            raise Started
        set_point(chain, point)

    set_point, file = CompoundChain.set_point, EDITS["share term"].write(tmp_path / "mine.py")
    monkeypatch.setattr(Nuts, "_run", from_nuts)
    monkeypatch.setattr(CompoundChain, "set_point", from_steps)
    monkeypatch.setattr(CompoundChain, "advance", lambda *_, **__: None)
    with pytest.raises(Started):
        panelzoo.fit(file, markets_table, sampler=sampler, thesis_traits=False, **FEW | {"chains": 3})
    assert len(starts) == 3 and (np.min(starts, axis=0) < 0).all() and (np.max(starts, axis=0) > 0).all()
