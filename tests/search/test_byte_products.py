"""Every processor's products on this one: natively, under qemu, or with the instruction spelled out."""

import ctypes
import platform
import shutil
import struct
import subprocess
from dataclasses import replace

import llvmlite.binding as llvm
import numpy as np
import pytest
from llvmlite import ir

from rsdask.search import codes
from rsdask.search.byte_products import MACHINES, PATCH_ROWS, emit_offset_lines, emit_patch
from rsdask.search.frame import Frame
from rsdask.search.intrinsics import INDEX, WORD, store

WIDTHS = [16, 128, 304]


def extreme_codes(width):
    """Rows that push every limit: all of one sign, spikes, alternate pairs, and noise."""
    rng = np.random.default_rng(width)
    spikes, pairs = np.arange(width) % 128 < 2, np.arange(width) % 4 < 2
    rows = np.vstack([np.ones(width), -np.ones(width), spikes, -1.0 * spikes, pairs, rng.standard_normal((59, width))])
    return codes.encode(Frame(np.zeros(width), 1.0), rows).words.view(np.int8)


def memory_for(machine, values):
    """One int32 array: a patch's rows, a panel, and room for their products."""
    rows = (values[:PATCH_ROWS].astype(np.int16) + machine.offset).astype(np.uint8).view(np.int32)
    panel = values[: machine.columns].view(np.int32).T
    n_lines = -(-len(panel) // machine.chunk_words) + PATCH_ROWS
    return np.concatenate([rows.ravel(), panel.ravel(), np.zeros(n_lines * machine.columns, np.int32)])


def module_for(machine, n_words, size):
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), "patch")
    builder, memory = ir.IRBuilder(function.append_basic_block()), function.args[0]
    *rows, panel = (builder.gep(memory, [INDEX(row * n_words)]) for row in range(PATCH_ROWS + 1))
    emit_offset_lines(builder, machine, panel, INDEX(n_words))
    vectors = [vector for row in emit_patch(builder, machine, rows, panel, INDEX(n_words)) for vector in row]
    for at, vector in enumerate(vectors):
        store(builder, vector, memory, size - (len(vectors) - at) * machine.lanes)
    builder.ret_void()
    return llvm.parse_assembly(str(module))


def target(triple, features):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(triple).create_target_machine(features=features, codemodel="small")


def run_here(module, memory):
    here = target(llvm.get_process_triple(), llvm.get_host_cpu_features().flatten())
    with llvm.create_mcjit_compiler(module, here) as engine:
        engine.finalize_object()
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("patch"))(memory.ctypes.data)
    return memory


def run_under_qemu(module, memory, path):
    """As a static program of one segment: a few instructions that call the code and write out the memory."""
    compiled = llvm.ObjectFileRef.from_data(target("aarch64-linux-gnu", "+dotprod").emit_object(module))
    code = next(section.data() for section in compiled.sections() if section.name() == b".text")
    start = [
        0x10000013 | (40 + len(code)) // 4 << 5,  # adr x19, memory
        0xAA1303E0,  # mov x0, x19
        0x94000008,  # bl patch
        0xD2800020,  # mov x0, 1
        0xAA1303E1,  # mov x1, x19
        0xD2800002 | memory.nbytes << 5,  # mov x2, size
        0xD2800808,  # mov x8, write
        0xD4000001,  # svc 0
        0xD2800BA8,  # mov x8, exit
        0xD4000001,  # svc 0
    ]
    body, base = struct.pack("<10I", *start) + code + memory.tobytes(), 0x400000
    header = struct.pack("<16sHHIQQQIHHHHHH", b"\x7fELF\2\1\1", 2, 183, 1, base + 120, 64, 0, 0, 64, 56, 1, 0, 0, 0)
    segment = struct.pack("<IIQQQQQQ", 1, 7, 0, base, base, 120 + len(body), 120 + len(body), 4096)
    path.write_bytes(header + segment + body)
    path.chmod(0o700)
    return np.frombuffer(subprocess.run(["qemu-aarch64", "-cpu", "max", path], capture_output=True).stdout, np.int32)


def assert_products(machine, width, run):
    values = extreme_codes(width)
    memory = memory_for(machine, values)
    found = run(module_for(machine, width // 4, len(memory)), memory)[-PATCH_ROWS * machine.columns :]
    assert found.tolist() == (values[:PATCH_ROWS].astype(int) @ values[: machine.columns].T).ravel().tolist()


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", MACHINES)
def test_products_are_exact(name, width):
    machine = MACHINES[name]
    if name and not llvm.get_host_cpu_features().get(name):
        if not machine.instruction:
            pytest.skip(f"needs {name}")
        machine = replace(machine, instruction=None)
    assert_products(machine, width, run_here)


@pytest.mark.skipif(not shutil.which("qemu-aarch64") or platform.system() != "Linux", reason="needs qemu-user")
@pytest.mark.parametrize("width", WIDTHS)
def test_arm_products_are_exact_under_qemu(tmp_path, width):
    assert_products(MACHINES["dotprod"], width, lambda *program: run_under_qemu(*program, tmp_path / "patch"))


@pytest.mark.parametrize(
    ("name", "triple", "instruction"),
    [
        ("avx512vnni", "x86_64-linux-gnu", "\tvpdpbusd\t%zmm"),
        ("avxvnni", "x86_64-linux-gnu", "{vex}\tvpdpbusd"),
        ("dotprod", "aarch64-linux-gnu", "sdot"),
    ],
)
def test_each_machine_compiles_to_its_instruction(name, triple, instruction):
    assert instruction in target(triple, f"+{name}").emit_assembly(module_for(MACHINES[name], 64, 10**4))
