"""Loops that are written for one fit, and the one door to the compiler.

`scan` means `lax.scan`, `map_in_lanes` means `lax.map`, and `whole(function)` means `function`. Under `plain`
that is all they are. Otherwise `compiler` gives each the form that suits the platform and the batch.
`inner_scan`, `cond`, `while_loop` and `fori_loop` are `lax`'s, and take the form of what is around them.
"""

# ruff: noqa: F401
from .door import all_lanes, any_lane, compiler, is_plain, largest_of_lanes, on_devices, plain, scan, whole
from .flow import closure, cond, fori_loop, inner_scan, while_loop
from .indexing import first_set, for_each, for_range, join_blocks, store, sum_selected, where
from .mapping import FULL_LANES, first_shapes, grouped, map_in_lanes, map_keeping_last, room_for, ungrouped
from .meshes import has_tracer, on_any_mesh, on_any_mesh_with_closures, varying_axes
from .programs import Program, is_traced, program, run_by
from .selected import for_selected, update_if
