"""What the tests of the file readers share: the sample files, and a way to damage them."""

from pathlib import Path

from hypothesis import strategies as st

SAMPLES = Path(__file__).parent / "samples"

_NOISE = st.one_of(
    st.text(max_size=4),
    st.text("\n\t \"'#,;:.()[]{}<>-=*&0123456789", max_size=4),
    st.sampled_from(["1e999", "-1", "nan", "9" * 30, "null", "[]", "{}", "²", "\x1b"]),
)


@st.composite
def damaged(draw, text):
    """The text with a few pieces replaced by noise, or repeated elsewhere."""
    for _ in range(draw(st.integers(1, 3))):
        start, other = (draw(st.integers(0, len(text))) for _ in range(2))
        piece = draw(_NOISE | st.just(text[other : other + 20]))
        text = text[:start] + piece + text[start + draw(st.integers(0, 12)) :]
    return text


def noted(caplog, text):
    """Whether exactly one note has this text in it."""
    return sum(text in message for message in caplog.messages) == 1
