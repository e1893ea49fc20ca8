from .images.reading import read_image as read_image
from .sounds.reading import read_sound as read_sound
from .tables.frames import read_table as read_table
