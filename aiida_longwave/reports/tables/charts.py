from .page import SOUND as SOUND
from .page import as_svg as as_svg
