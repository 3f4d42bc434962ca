"""The parameter table, declared on a node."""

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node

from ppf_slam_ros.config import Config, checked, without_other_nodes
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.parameters import PARAMETERS, Parameter


def declare_parameters(node: Node) -> Config:
    # Private, but only the list of what was given brings a misspelt name to light. The one public way to that list,
    # automatically_declare_parameters_from_overrides, raises in Node's constructor if a file holds an empty list.
    given = {name: item.value for name, item in node._parameter_overrides.items()}
    given, others = without_other_nodes(given)
    if others:
        node.get_logger().warning(f"these parameters are not this node's, and are ignored: {', '.join(others)}")
    # ROS reads an empty list as no value at all.
    config = Config({name: [] if value is None else value for name, value in given.items()})
    declarations = [
        (name, config[name] if config[name] != [] else [""], _describe(p)) for name, p in PARAMETERS.items()
    ]
    node.declare_parameters("", declarations, ignore_override=True)
    return config


def _describe(parameter: Parameter) -> ParameterDescriptor:
    unit = f" In {parameter.unit}." if parameter.unit else ""
    descriptor = ParameterDescriptor(
        description=parameter.description + unit,
        additional_constraints=parameter.accepted,
        read_only=not parameter.live,
        dynamic_typing=True,  # so that 30 is as good as 30.0
    )
    if parameter.kind == "number":
        descriptor.floating_point_range = [FloatingPointRange(from_value=parameter.low, to_value=parameter.high)]
    elif parameter.kind == "integer":
        descriptor.integer_range = [IntegerRange(from_value=int(parameter.low), to_value=int(parameter.high), step=1)]
    return descriptor


def follow_changes(node: Node, retune: Callable[[dict[str, Any]], None]) -> None:
    def on_set(parameters: list[Any]) -> SetParametersResult:
        try:
            retune(checked({parameter.name: parameter.value for parameter in parameters}))
        except SlamError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
