"""The list of calls that a step is, its back end, and every use of Brian2's internals."""

from brian2_dca.internals import require_names

#: Those of Brian2's private parts whose loss would not raise an error by itself.
PRIVATE_PARTS = {
    "brian2.codegen.runtime.numpy_rt.numpy_rt": "namespace",
    "brian2.core.base": "_creation_stack",
    "brian2.core.functions": "_arg_units",
    "brian2.core.network": """Network.run Network.before_run Network.after_run Network.restore
        _full_state _restore_from_full_state _check_for_invalid_states""",
    "brian2.devices.cpp_standalone.device": """CPPStandaloneDevice.network_run array_cache
        _check_for_invalid_states run_environment_variables run_binary --results_dir""",
    "brian2.groups.group": "_linked_variables _group_attribute_access_active",
    "brian2.groups.neurongroup": "_linked_variables _spikespace subexpression_updater",
    "brian2.synapses.synapses": "Synapses._add_updater _presynaptic_idx _postsynaptic_idx",
}

require_names(PRIVATE_PARTS)
