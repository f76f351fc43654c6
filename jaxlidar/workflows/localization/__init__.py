"""A recording placed in an earlier map or in an airborne survey."""
