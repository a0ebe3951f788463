"""What is found must be the card or the tag."""

import cv2
import numpy as np
import pytest
from card_stills import is_card, random_still
from helpers import command
from PIL import Image
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.io.images import read_image
from jaxsar.objects.cards.finder import CardFinder
from jaxsar.objects.cards.keeper import Card, follow_cards
from jaxsar.objects.cards.model import ID_CARD
from jaxsar.objects.cards.search.borders import borders
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.lens import Lens, guessed_camera
from jaxsar.vision.rectangles import misfits

CAMERA, SIZE = guessed_camera((640, 480)), (0.063, 0.088)


def corners_at(size, place=(0, 0, 0.25), turn=(0.3, -0.2, 0.1), camera=CAMERA):
    points = jaxsar.ObjectModel.rectangle(size=size).points
    return Lens(camera).project(Rotation.from_rotvec(turn).apply(points) + place)


def drawn(*laid, table=90):
    """Each face at its corners, rendered at three times the size."""
    picture = np.full((1440, 1920, 3), table, np.uint8)
    for face, corners in laid:
        edges = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * face.shape[1::-1] - 0.5
        warp = cv2.getPerspectiveTransform(np.float32(edges), np.float32(3 * corners + 1))
        cv2.warpPerspective(face, warp, (1920, 1440), picture, cv2.INTER_NEAREST, cv2.BORDER_TRANSPARENT)
    small = cv2.GaussianBlur(cv2.resize(picture, CAMERA.size, interpolation=cv2.INTER_AREA), (0, 0), 0.7)
    return (small + np.random.default_rng(0).normal(0, 1.5, small.shape)).clip(0, 255).astype(np.uint8)


def trading_card(border=20):
    """Its frame has nearly its shape, and so has its text box when that is turned."""
    face = np.full((440, 315, 3), border, np.uint8)
    face[18:-18, 16:-16], face[50:220, 30:-30], face[235:415, 32:-32] = (60, 110, 170), (40, 150, 60), 225
    for row in range(260, 400, 25):
        cv2.putText(face, "draw two more cards", (42, row), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (20, 20, 20), 1)
    return face


def held(pictures, size=SIZE, count=1, picture=None):
    """The cards after each picture in turn, with a guessed lens."""
    lens = Lens(guessed_camera(pictures[0].shape[1::-1]), is_guessed=True)
    cards = [Card(jaxsar.ObjectModel.rectangle(size=size, picture=picture), lens) for _ in range(count)]
    finder = CardFinder(cards, lens)
    for each in pictures:
        follow_cards(each, lens, cards, np.zeros((count, 4, 2)))
        finder.look(each)
        yield cards


def found(still, size=SIZE, **options):
    return next(held([still], size, **options))[0].held


def test_the_misfit_is_the_reprojection_error_of_the_best_pose():
    corners = corners_at(SIZE) + np.random.default_rng(1).normal(0, 1.5, (4, 2))
    arguments = jaxsar.ObjectModel.rectangle(size=SIZE).points, corners, CAMERA.to_opencv().matrix, None
    pose = cv2.solvePnPRefineLM(*arguments, *cv2.solvePnP(*arguments)[1:])
    misses = cv2.projectPoints(arguments[0], *pose, *arguments[2:])[0][:, 0] - corners
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).min()
    ours = shortest * misfits(Lens(CAMERA), corners[None], [SIZE[0] / SIZE[1]]).item()
    assert ours == pytest.approx(np.sqrt(np.square(misses).sum(axis=1).mean()), rel=0.1)


def test_the_network_leads_from_any_print_to_the_edge_and_from_the_table_nowhere():
    corners = corners_at(SIZE)
    view = Rectifier(drawn((trading_card(), corners), table=150), Lens(CAMERA))
    warp = cv2.getPerspectiveTransform(np.float32([[0, 0], [315, 0], [315, 440], [0, 440]]), np.float32(corners))
    frame, artwork, text, table = (16, 18, 299, 422), (30, 50, 285, 220), (32, 235, 283, 415), (-250, 99, -99, 299)
    boxes = np.float32([[[a, b], [c, b], [c, d], [a, d]] for a, b, c, d in (frame, artwork, text, table)])
    *prints, bare = borders(view, [cv2.perspectiveTransform(box[None], warp)[0] for box in boxes])
    assert bare.on_card < 0 < min(border.on_card for border in prints)
    for border in borders(view, [border.corners for border in prints]):
        np.testing.assert_allclose(border.corners, corners, atol=4)


@pytest.mark.parametrize(("border", "table"), [(20, 150), (20, 38), (235, 215)])
def test_the_outermost_outline_is_the_card(border, table):
    corners = corners_at(SIZE)
    np.testing.assert_allclose(found(drawn((trading_card(border), corners), table=table)).corners, corners, atol=1)


@pytest.mark.parametrize("focal", [420, 1200])
def test_a_guessed_lens_may_be_far_off(focal):
    corners = corners_at(SIZE, (0, 0, focal / 3000), (0.7, 0.3, 0), jaxsar.Camera((640, 480), (focal,) * 2, (320, 240)))
    np.testing.assert_allclose(found(drawn((trading_card(), corners))).corners, corners, atol=1)


@pytest.mark.parametrize("size", [(0.09, 0.09), (0.12, 0.045)])
def test_other_shapes_are_found_only_when_asked_for(size):
    picture = drawn((np.full((99, 99, 3), 230, np.uint8), corners := corners_at(size, turn=(0.15, 0.1, 0.1))))
    np.testing.assert_allclose(found(picture, size).corners, corners, atol=1)
    assert found(picture) is None


def test_a_chessboard_and_a_blank_hold_no_card():
    board = np.uint8(np.dstack([np.kron(np.indices((6, 6)).sum(axis=0) % 2, np.full((40, 40), 220)) + 20] * 3))
    for picture in (drawn((board, corners_at((0.14, 0.14), turn=(0.7, 0, 0)))), board[:9, :9], 0 * board):
        assert found(np.ascontiguousarray(picture)) is None


def test_a_dark_band_is_the_top_of_a_bank_card_alone():
    face = np.full((200, 200, 3), 225, np.uint8)
    face[135:175] = 25
    for size, first in ((SIZE, 0), (ID_CARD, 2)):
        corners = corners_at(size)
        np.testing.assert_allclose(found(drawn((face, corners)), size).corners[0], corners[first], atol=1)


def test_a_picture_tells_a_card_from_its_like_and_gives_its_top():
    ours, other = corners_at(SIZE, (0.06, 0, 0.3), (0, 0.2, 3)), corners_at(SIZE, (-0.06, 0, 0.25))
    blank = np.full((99, 99, 3), 230, np.uint8)
    both = found(drawn((trading_card(), ours), (blank, other)), picture=trading_card())
    np.testing.assert_allclose(both.corners, ours, atol=1)
    assert found(drawn((blank, other)), picture=trading_card()) is None


def test_a_wrong_outline_is_let_go():
    """The card's border cannot be told from the table until the light changes."""
    corners = corners_at(SIZE)
    dim, lit = (drawn((trading_card(), corners), table=table) for table in (20, 40))
    *_, (card,) = held([dim] * 3 + [lit] * 100)
    np.testing.assert_allclose(card.held.corners, corners, atol=1)


def test_a_dozen_cards_are_all_found():
    places = [corners_at(SIZE, (x, y, 0.5), (0.1, 0, 0)) for x in (-0.15, -0.05, 0.05, 0.15) for y in (-0.12, 0, 0.12)]
    (cards,) = held([drawn(*((trading_card(), each) for each in places), table=150)], count=12)
    assert all(any(card.held and is_card(card.held.corners, each) for card in cards) for each in places)


def test_random_stills_give_few_wrong_answers():
    """At the documented recall, 13.8 of these 16 cards are found, with a standard deviation of 1.4."""
    right = wrong = 0
    for seed in range(3_000_000, 3_000_024):
        still = random_still(seed, has_card=seed % 3 > 0)
        if quad := found(still.picture, still.size):
            is_right = still.which(quad.corners) is not None
            right, wrong = right + is_right, wrong + (not is_right)
    assert right >= 11
    assert wrong <= 1


def test_real_cards_are_found(recordings):
    quad = found(read_image(recordings / "camera/cards/midv500/CA43_01.tif"), ID_CARD)
    np.testing.assert_allclose(quad.corners, [[139, 678], [940, 689], [966, 1180], [88, 1167]], atol=5)
    picture = read_image(recordings / "camera/cards/playing_card/scene.png")
    outline = found(picture, (0.057, 0.087)).corners.round().astype(np.int32)
    inside = cv2.fillConvexPoly(np.zeros(picture.shape[:2], np.uint8), outline, 1) > 0
    assert (picture[inside].min(axis=1) > 180).mean() > 0.85
    assert inside.mean() > 0.05


def test_a_real_rectangle_is_held_with_its_four_dots_inside(recordings):
    """Its proportions are those that make its central disc round."""
    pictures, count = [read_image(path) for path in sorted((recordings / "camera/cards/visp_mire2").iterdir())], 0
    for picture, (card,) in zip(pictures, held(pictures, (1.27, 1)), strict=True):
        if card.held:
            mask = cv2.fillConvexPoly(np.zeros(picture.shape[:2], np.uint8), np.int32(card.held.corners.round()), 1)
            count += cv2.connectedComponents(cv2.erode(mask, np.ones((7, 7))) * (picture[..., 0] > 200))[0] == 6
    assert count > 0.9 * len(pictures)


def test_tags_are_known_by_their_numbers(tmp_path, capsys):
    def tag(dictionary, number, place, turn):
        square = cv2.aruco.generateImageMarker(cv2.aruco.getPredefinedDictionary(dictionary), number, 240)
        return np.dstack([np.pad(square, 60, constant_values=255)] * 3), corners_at((0.075, 0.075), place, turn)

    poses = {"4x4_50-7": ((-0.08, 0, 0.3), (0.4, 0.2, 2)), "apriltag_36h11-3": ((0.07, 0.05, 0.35), (-0.5, 0, 0))}
    aruco, april = poses.values()
    twins = [tag(cv2.aruco.DICT_4X4_50, 9, (x, -0.12, 0.5), (0, 0, 0)) for x in (0, 0.12)]
    picture = drawn(tag(cv2.aruco.DICT_4X4_50, 7, *aruco), tag(cv2.aruco.DICT_APRILTAG_36h11, 3, *april), *twins)
    Image.fromarray(picture).save(tmp_path / "tags.png")
    tags = [f"--tag={each}" for each in ("4x4_50:7", "DICT_APRILTAG_36h11:3", "4x4_50:8", "4x4_50:9")]
    assert command("pose", tmp_path / "tags.png", *tags, "--size", "0.05x0.05", "--out", tmp_path) == 0
    for name, (place, turn) in poses.items():
        path = jaxsar.read_poses(tmp_path / f"{name}.txt")
        np.testing.assert_allclose(path.positions[0], place, atol=0.001)
        assert np.degrees((path.rotations[0] * Rotation.from_rotvec(turn).inv()).magnitude()) < 1
    assert capsys.readouterr().out.count("seen in 0 of 1 frames, not found") == 2
