"""The kernel with the paper's gains, against the paper's own equations in matrix form."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from support import write_survey
from support.drive import skew, transform, wedge

from ppf_slam_ros import Config, Slam

LANDMARKS = np.array([[8.0, 8, 0], [-8, 8, 0], [8, -8, 0], [-8, -8, 0]])
TWIST = np.array([0, 0, 0.2, 1.8, 0, 0])
BIAS = np.array([0.09, 0.1, -0.1, 0.2, 0.2, -0.2])
K_P, K_W, GAMMA, ALPHA = 3.0, 3.0, 10.0, 0.05


def sightings(t):
    pose = transform((0, 0, 3)) @ expm(t * wedge(TWIST))
    return (LANDMARKS - pose[:3, 3]) @ pose[:3, :3]


def adjoint(pose):
    r, p = pose[:3, :3], pose[:3, 3]
    return np.block([[r, np.zeros((3, 3))], [skew(p) @ r, r]])


def observer_equations(t, x):
    pose, bias, landmarks = x[:16].reshape(4, 4), x[16:22], x[22:].reshape(4, 3)
    delta = 1.2 * np.abs(sightings(0)) + 1.8
    xi = (delta - 0.1) * np.exp(-t) + 0.1
    seen = sightings(t) @ pose[:3, :3].T + pose[:3, 3]
    ratio = (landmarks - seen) / xi
    big_e = 0.5 * np.log((delta + ratio) / (delta - ratio))
    eta = (1 / (delta + ratio) + 1 / (delta - ratio)) / (2 * xi)
    total = sum(np.vstack([skew(s), np.eye(3)]) @ f for s, f in zip(seen, eta * big_e, strict=True))
    w = -K_W * adjoint(np.linalg.inv(pose)) @ total
    pose_rate = pose @ wedge(TWIST + BIAS - bias - w)
    return np.r_[pose_rate.ravel(), -GAMMA / ALPHA * adjoint(pose).T @ total, (-K_P * (eta + 1 / eta) * big_e).ravel()]


def run(step, seconds, **changes):
    slam = Slam({**Config.load("paper"), "observer.step": step, **changes})
    for t in np.arange(round(seconds / step) + 1) * step:
        slam.add_twist(t, (TWIST + BIAS)[:3], (TWIST + BIAS)[3:])
        yield slam, slam.add_sightings(t, [1, 2, 3, 4], sightings(t))


def test_the_step_converges_at_first_order_to_the_continuous_solution():
    start = np.r_[np.eye(4).ravel(), np.zeros(18)]
    exact = solve_ivp(observer_equations, (0, 4), start, "Radau", rtol=1e-8, atol=1e-9).y[:, -1]
    misses = []
    for step in (0.008, 0.004, 0.002, 0.001):
        *_, (slam, _) = run(step, 4)
        estimate = slam.estimate()
        pose = transform(estimate.position, Rotation.from_quat(estimate.orientation).as_rotvec())
        misses.append(
            np.abs(np.r_[pose.ravel(), estimate.bias, np.ravel(list(slam.landmarks().values()))] - exact).max()
        )
    assert np.divide(misses[:-1], misses[1:]) == pytest.approx(2.0, abs=0.15)
    assert misses[-1] < 0.005


def lyapunov(slam, frame):
    big_e = np.arctanh(frame.error / frame.bound)
    return np.sum(big_e**2) / (2 * ALPHA) + np.sum((BIAS - slam.estimate().bias) ** 2) / (2 * GAMMA)


def test_the_lyapunov_function_falls_at_every_step_when_the_theorem_s_gain_condition_holds():
    # k_p > k_δ k_ξ |μ| needs a slower funnel than the paper's simulation has.
    values = np.array([lyapunov(*state) for state in run(0.005, 5, **{"funnel.rate": 0.02})])
    assert np.all(np.diff(values) < 0)
    assert values[-1] < 0.01 * values[0]


def test_the_paper_s_scenario_ends_with_its_funnels_and_the_true_bias():
    values = []
    for slam, frame in run(0.01, 30):
        values.append(lyapunov(slam, frame))
    assert values[-1] < 1e-9 * values[0]
    assert slam.estimate().bias == pytest.approx(BIAS, abs=1e-4)
    assert frame.bound == pytest.approx(np.tile([1.14, 1.14, 0.54], (4, 1)))


@pytest.mark.parametrize("step", [0.001, 0.01, 0.1, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_every_error_stays_strictly_inside_from_any_start(step, seed, tmp_path):
    rng = np.random.default_rng(seed)
    axis = rng.normal(size=3)
    angle = np.pi - 1e-3 if seed % 2 else rng.uniform(0, np.pi)
    angles = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_euler("xyz")
    survey = write_survey(tmp_path / "map.yaml", LANDMARKS + rng.normal(size=(4, 3)) * seed, first_id=1)
    start = {"initial_pose": [*rng.normal(size=3) * 5, *angles], "map.load": survey}
    frames = [frame for _, frame in run(step, min(20, 4000 * step), **start)]
    for frame in frames:
        assert frame.used.all()
        assert np.all(np.abs(frame.error) < frame.bound)
    assert np.abs(frames[-1].error).max() < 0.2 * np.abs(frames[0].error).max()
