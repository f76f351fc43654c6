"""The names of `jaxlidar.host_poses` that the mapping workflow imports from here."""

from jaxlidar.host_poses import following as following
from jaxlidar.host_poses import moved as moved
from jaxlidar.host_poses import rigid as rigid
