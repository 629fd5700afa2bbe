"""Trees, tensors on them, and their algebra."""

from treenet.network.contraction import ContractionPlan
from treenet.network.coupling import Coupling, Factor, Pass, product_factor, sum_factor, tensor_factor
from treenet.network.gradients import CoreGradient
from treenet.network.limits import check_size
from treenet.network.linalg import svd
from treenet.network.nodes import Edge, Node
from treenet.network.regrouping import regroup
from treenet.network.scaling import rescaled
from treenet.network.tensor import TreeTensor
from treenet.network.traversal import contract_core, environments, sweep
from treenet.network.tree import Tree

__all__ = [
    "ContractionPlan",
    "CoreGradient",
    "Coupling",
    "Edge",
    "Factor",
    "Node",
    "Pass",
    "Tree",
    "TreeTensor",
    "check_size",
    "contract_core",
    "environments",
    "product_factor",
    "regroup",
    "rescaled",
    "sum_factor",
    "svd",
    "sweep",
    "tensor_factor",
]
