# shellcheck shell=bash disable=SC2034,SC2154
# Sourced after env.sh. Says where the compilers and the C++ libraries come from: the distribution's packages, or,
# with VQROUND_TOOLCHAIN=conda-forge, an environment in the cache, which needs no root and builds for glibc 2.28.

apt_packages=(
  ca-certificates ccache cmake g++ git jq make mold ninja-build pkg-config python3 python3-venv
  libblas-dev libcli11-dev libcurl4-openssl-dev libfaiss-dev libhwy-dev liblapack-dev libpcre2-dev
  libsentencepiece-dev libssl-dev libutf8proc-dev libxxhash-dev libzstd-dev nlohmann-json3-dev zlib1g-dev
  libgmock-dev libgtest-dev
)
conda_packages=(
  ccache cmake gxx_impl_linux-64=12 ninja pkg-config sysroot_linux-64=2.28
  cli11=2 'libblas=*=*netlib' libcurl 'libfaiss=1.9.0=*cpu' libhwy=1 liblapack libsentencepiece=0.2 libutf8proc
  nlohmann_json=3 openssl=3 pcre2 xxhash zlib zstd
)

toolchain=${VQROUND_TOOLCHAIN:-system}
conda_forge=$cache/conda-forge
# cmake/Cuda.cmake and cmake/Faiss.cmake look in these two folders.
cuda_toolkit=cuda-toolkit-13.0.2
faiss_gpu=$cache/faiss-gpu

case $toolchain in
  system) ;;
  conda-forge)
    faiss_gpu=$conda_forge/faiss-gpu
    export PATH=$conda_forge/bin:$PATH CMAKE_PREFIX_PATH=$conda_forge PKG_CONFIG_LIBDIR=$conda_forge/lib/pkgconfig
    export CC=$conda_forge/bin/x86_64-conda-linux-gnu-gcc CXX=$conda_forge/bin/x86_64-conda-linux-gnu-g++
    export CUDAHOSTCXX=$CXX CFLAGS="" LDFLAGS="-L\"$conda_forge/lib\""
    # The sysroot's headers are those of Linux 4.18, and lack this flag of Linux 5.8. An older kernel never sets it.
    export CXXFLAGS="-isystem \"$conda_forge/include\" -DSTATX_ATTR_MOUNT_ROOT=0x2000"
    ;;
  *)
    echo "VQROUND_TOOLCHAIN is '$toolchain', but must be system or conda-forge" >&2
    exit 2
    ;;
esac

# Prints those of the given Debian packages that are not installed, one on each line.
missing_packages() {
  local package
  for package; do
    [[ $(dpkg-query --show --showformat='${Status}' "$package" 2>/dev/null) == *" installed" ]] || echo "$package"
  done
}

# Prints the path of a program that installs from conda-forge, or fails.
find_conda() { command -v micromamba || command -v mamba || command -v conda; }

# Prints the path of the first nvcc of CUDA 13, or fails. cmake/Cuda.cmake searches in the same order.
find_nvcc() {
  local nvcc
  for nvcc in "${CUDA_HOME:-}/bin/nvcc" /usr/local/cuda/bin/nvcc "$(command -v nvcc)" \
    "$cache/$cuda_toolkit/nvidia/cu13/bin/nvcc"; do
    if [[ $("$nvcc" --version 2>/dev/null) == *"release 13."* ]]; then
      echo "$nvcc"
      return
    fi
  done
  return 1
}
