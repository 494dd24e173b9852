"""Running programs through sem, safely."""
