"""A guard for YAML files from anyone."""

import math
from pathlib import Path

import yaml

from brainenc.core.errors import InputError

MOST_COPIED_VALUES = 5000  # by the aliases of one file


def refuse_endless_aliases(path: Path, content: bytes | str) -> None:
    """Refuse YAML whose aliases hold themselves, or nest until copying them out would take hours."""
    sizes: dict[int, float] = {}

    def size_of(node: yaml.Node | None) -> float:
        """Count a node's values, with every alias copied out."""
        if not isinstance(node, yaml.CollectionNode):
            return sizes.setdefault(id(node), 1)
        if id(node) not in sizes:
            sizes[id(node)] = math.inf  # for an alias within itself
            children = [value for _, value in node.value] if isinstance(node, yaml.MappingNode) else node.value
            sizes[id(node)] = 1 + sum(map(size_of, children))
        return sizes[id(node)]

    try:
        n_copied = size_of(yaml.compose(content, yaml.SafeLoader)) - len(sizes)
    except yaml.YAMLError:  # whoever reads the file will say so
        return
    except RecursionError:
        n_copied = math.inf
    if n_copied > MOST_COPIED_VALUES:
        raise InputError(f"{path} nests its aliases (*name) too deeply, or within themselves; write the values out")
