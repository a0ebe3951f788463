import jaxsar
from jaxsar.takes.scores import Score, baseline_distances, distances, targets


def test_a_short_fit_beats_the_baselines_on_another_clip_of_a_real_rope(recordings):
    takes = [jaxsar.read_take(recordings / "ropes" / f"rope3-fit{index}.csv") for index in (1, 2, 3)]
    cloth = jaxsar.Cloth.rope(takes[0].rest_positions(), pinned=[0, 1, 10, 11], up="z")
    tracker = jaxsar.fit(jaxsar.ClothTracker(cloth), takes[:2], steps=80, held_back=0).model
    wanted = [targets(takes[2], 0.075, 100, cloth.pinned)]
    best = min(map(Score.of, baseline_distances(takes[2:], wanted, 0.075).values()))
    assert Score.of(distances([tracker.run(takes[2]).positions], wanted)).rms < 0.75 * best.rms
