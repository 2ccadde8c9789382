"""How a loop is traced, differentiated and run. Nothing here knows about filters."""

from .fast.native import LARGEST_ARRAY
from .jacobian import differentiable_loops, forward_mode_only
from .kernel import fast_path, single_kernel
from .tracing import chosen, concrete, depends_on, flat_where_failed, is_traced, only_if
