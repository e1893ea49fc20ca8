from .reading import read_sound as read_sound
