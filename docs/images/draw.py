"""Draws loop.gif and funnels.png from the demo's two scenarios: `python docs/images/draw.py`."""

import tempfile
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ppf_slam_ros import cli
from ppf_slam_ros.config import Config
from ppf_slam_ros.demo import BUILDING, PAPER
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.topics import choose_topics
from ppf_slam_ros.offline.report.history import History
from ppf_slam_ros.offline.report.run_result import COLOURS, EVENT_COLOUR, LIVE, ODOMETRY, REFINED
from ppf_slam_ros.offline.report.sampler import Sampler
from ppf_slam_ros.offline.running.smoother import Smoother
from ppf_slam_ros.offline.simulate import simulate

HERE = Path(__file__).parent
STEP = 1.5  # s of the run for each frame
FRAME_TIME, PAUSE, COLOUR_COUNT = 90, 1_800, 48  # ms, ms
NOTICE_TIME = 12.0  # s of the run for which a closure is announced


def play(folder: Path, show: Callable[[float, Pipeline, History], None]) -> None:
    """Run the building's bag, and call `show` at every STEP with what is known by then."""
    simulate(BUILDING.scenario, folder, BUILDING.seed)
    pipeline, history = Pipeline(Config.load(BUILDING.scenario.config), lambda level, line: None), History()
    sampler, smoother, shown_at = Sampler(pipeline, history), Smoother(pipeline.estimator), 0.0
    pipeline.on_pose = lambda stamp, now: history.add_pose(stamp / SECOND, now.position, now.orientation, now.bias)
    with Bag(folder / "bag", print) as bag:
        roles = {
            name: role for role, names in choose_topics(bag.topics, pipeline.config, {}, "").items() for name in names
        }
        for topic, arrival, message in bag.messages(roles):
            pipeline.receive(roles[topic], topic, bag.topics[topic], message, arrival)
            sampler.poll(now := pipeline.clock.now or 0)
            smoother.poll(now)
            if now / SECOND - shown_at >= STEP:
                shown_at = now / SECOND
                history.finish()
                show(shown_at, pipeline, history)


def draw_loop(folder: Path) -> None:
    plan, figure = BUILDING.scenario.plan, Figure(figsize=(8, 5), dpi=100)
    canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0.01, 0.01, 0.98, 0.84), aspect="equal")
    axes.set_axis_off()
    axes.fill(*plan.tour.T, facecolor="none", edgecolor="#e8e8e8", linewidth=22, joinstyle="miter")
    axes.plot(*plan.positions.T[:2], "o", color="#777", fillstyle="none", markersize=9, mew=0.8, label="true tags")
    lines = {
        "tags": axes.plot([], [], "s", color="#222", markersize=4, label="mapped tags")[0],
        **{name: axes.plot([], [], color=COLOURS[name], lw=1.8, label=name)[0] for name in (ODOMETRY, LIVE, REFINED)},
        "robot": axes.plot([], [], "o", color=COLOURS[LIVE], markersize=9)[0],
    }
    figure.legend(loc="upper center", ncol=5, frameon=False, columnspacing=1.2)
    caption = figure.text(0.5, 0.88, "", ha="center", color=EVENT_COLOUR, fontsize=12)
    moments = []

    def note(time: float, pipeline: Pipeline, history: History) -> None:
        path, closures = history.path.rows[:, 1:], history.events.get("loop closed", [])
        layers = {"tags": pipeline.estimator.landmark_positions()[1], ODOMETRY: history.odometry.rows[:, 1:]}
        layers |= {
            LIVE: path,
            "robot": path[-1:],
            REFINED: pipeline.estimator.refinement.path if closures else path[:0],
        }
        recent = [event.text for event in closures if time - event.time < NOTICE_TIME]
        moments.append((layers, recent[0] if recent else ""))

    play(folder, note)
    extent = np.vstack([points[:, :2] for layers, _ in moments for points in layers.values()] + [plan.positions[:, :2]])
    (left, bottom), (right, top) = extent.min(axis=0) - 1.0, extent.max(axis=0) + 1.0
    axes.set(xlim=(left, right), ylim=(bottom, top))
    frames, times = [], [FRAME_TIME] * (len(moments) - 1) + [2 * PAUSE]
    tags = [layers["tags"] for layers, _ in moments]
    shifts = [np.abs(later[: len(earlier)] - earlier[: len(later)]).sum() for earlier, later in pairwise(tags)]
    times[int(np.argmax(shifts))] = PAUSE  # on the bent map, just before it is straightened
    for k, (layers, text) in enumerate(moments):
        for name, points in layers.items():
            lines[name].set_data(points[:, 0], points[:, 1])
        if text and not caption.get_text():
            times[k] = PAUSE
        caption.set_text(text)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    # One palette for all, from a frame that has every colour, so that a frame stores only what changed.
    palette = frames[max(range(len(frames)), key=lambda k: (bool(moments[k][1]), k))].quantize(
        COLOUR_COUNT, Image.MAXCOVERAGE
    )
    first, *rest = (frame.quantize(palette=palette, dither=Image.NONE) for frame in frames)
    first.save(HERE / "loop.gif", save_all=True, append_images=rest, duration=times, loop=0, optimize=True)


def draw_funnels(folder: Path) -> None:
    simulate(PAPER.scenario, folder, PAPER.seed)
    if cli.main(["run", str(folder / "bag"), "--config", PAPER.scenario.config, "--out", str(folder)]):
        raise SystemExit(1)
    Image.open(folder / "errors.png").convert("RGB").quantize(128, Image.MAXCOVERAGE).save(
        HERE / "funnels.png", optimize=True
    )


if __name__ == "__main__":
    for draw in (draw_loop, draw_funnels):
        with tempfile.TemporaryDirectory() as temporary:
            draw(Path(temporary))
