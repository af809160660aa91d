"""An estimation at the places that were asked for, in the field's units and labelled."""
