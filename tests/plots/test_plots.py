import numpy as np
import pytest
from matplotlib.image import imread

from torch_spla.plots.graph import plot_posterior

pytestmark = pytest.mark.filterwarnings("error")


def plot(path, y, **options):
    mean, sd = np.nan_to_num(y), np.ones(len(y))
    return plot_posterior(path, y, mean, sd, np.stack([mean - 2, mean + 2]), **options)


def test_a_map_puts_each_value_in_its_place(tmp_path):
    points = np.array([(x, y) for x in range(20) for y in range(10)], dtype=float)
    y = (points[:, 0] > 9) + 0.0
    y[points[:, 1] == 9] = np.nan
    points[0] = np.nan
    figure = plot(tmp_path / "map.png", y, coordinates=points)
    image = figure.axes[0].images[0].get_array()[..., :3]
    left, right = (image[len(image) // 2, k * image.shape[1] // 4] for k in (1, 3))
    assert left.mean() > 0.8 > 0.2 > right.mean()
    column = image[:, image.shape[1] // 2]
    assert np.allclose(column[column.min(axis=1) < 1][-1], 0xB8 / 255)  # unobserved, at the top
    assert imread(tmp_path / "map.png").shape[1] == 1800


def test_a_large_graph_is_thinned_and_text_is_not_mathtext(tmp_path):
    y = np.random.default_rng(0).normal(size=50_000)
    figure = plot(tmp_path / "ranked.png", y, label=r"$\cost_$ 价格", title="$a^$")
    shown = figure.axes[1].collections[-1].get_offsets()[:, 1]
    assert (len(shown), shown[0], shown[-1]) == (4000, y.min(), y.max())
    assert "4,000 of 50,000" in figure.axes[0].get_xlabel()


@pytest.mark.parametrize(
    ("coordinates", "is_map"),
    [([[1, 2]], False), ([[np.nan, 1]] * 2, False), ([[179, 50], [-179, 50], [179, 50]], True)],
)
def test_degenerate_coordinates_and_constant_values(tmp_path, coordinates, is_map):
    points = np.array(coordinates, dtype=float)
    figure = plot(tmp_path / "p.png", np.ones(len(points)), coordinates=points, geographic=True)
    assert bool(figure.axes[0].images) == is_map
