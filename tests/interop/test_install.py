"""The installed program and the CMake package, away from the checkout."""

import json
import re
import subprocess

import pytest
from program import BUILD, ROOT, Program

CONSUMER = """
#include <vqround/error.h>
#include <vqround/quantize.h>

#include <iostream>

int main(int, char** argv) {
  vqround::QuantizeRequest request;
  request.model = argv[1];
  request.output.path = argv[2];
  request.recipe = vqround::Recipe("rtn");
  request.recipe.set("grid.bits", "3");
  try {
    request.recipe.set("grid.bits", "7");
    return 1;
  } catch (const vqround::InputError&) {
    std::cout << vqround::json(vqround::quantize(request));
  }
}
"""
CONSUMER_PROJECT = """
cmake_minimum_required(VERSION 3.22)
project(consumer CXX)
find_package(vqround 0.1 REQUIRED)
add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE vqround::vqround)
"""


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    output_of("cmake", "--install", BUILD, "--prefix", folder / "first")
    return (folder / "first").rename(folder / "moved here")


def test_the_program_needs_neither_checkout_nor_cache(prefix, tiny_model, quick, tmp_path):
    program = Program(prefix / "bin" / "vqround")
    libraries = dict(re.findall(r"(\S+) => (.+?)(?: \(|$)", output_of("ldd", program.path), re.MULTILINE))
    assert libraries["libtorch_cpu.so"].startswith(str(prefix))
    assert all(path.startswith((str(prefix), "/lib", "/usr/lib")) for path in libraries.values()), libraries
    assert str(ROOT) not in output_of("readelf", "--dynamic", program.path)
    assert program.json("quantize", "--model", tiny_model(), *quick, cwd=tmp_path)["trainable_parameters"] > 0


def test_a_program_builds_against_the_cmake_package(prefix, tiny_model, tmp_path):
    (tmp_path / "main.cpp").write_text(CONSUMER)
    (tmp_path / "CMakeLists.txt").write_text(CONSUMER_PROJECT)
    output_of("cmake", "-G", "Ninja", "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    output_of("cmake", "--build", tmp_path / "build")
    result = json.loads(output_of(tmp_path / "build" / "consumer", tiny_model(), tmp_path / "out"))
    assert result["recipe"]["grid"]["bits"] == 3
    assert (tmp_path / "out" / "model.safetensors").exists()
