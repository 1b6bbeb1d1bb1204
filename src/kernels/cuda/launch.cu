#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>
#include <cuda_runtime.h>

#include <algorithm>

#include "kernels/cuda/threads.h"
#include "kernels/cuda/vectors.h"

namespace vqround::cuda {
namespace {

template <class Kernel>
__global__ void run_threads(const Kernel kernel, int64_t rows, int64_t columns) {
  const int64_t column = static_cast<int64_t>(blockIdx.x) * blockDim.x + threadIdx.x;
  if (column >= columns) return;
  for (int64_t row = blockIdx.y; row < rows; row += gridDim.y) kernel(row, column);
}

}  // namespace

constexpr int warps_a_block = 4;

/// Runs this lane's part of a phase, and waits for the rest of its warp. Only the GPU ever calls it.
struct EachLane {
  template <class Phase>
  __host__ __device__ void operator()([[maybe_unused]] const Phase& phase) const {
#ifdef __CUDA_ARCH__
    phase(static_cast<int>(threadIdx.x));
    __syncwarp();
#endif
  }
};

template <class Kernel>
__global__ void run_warps(const Kernel kernel) {
  __shared__ typename Kernel::Row rows[warps_a_block];
  const int64_t row = static_cast<int64_t>(blockIdx.x) * warps_a_block + threadIdx.y;
  if (row >= kernel.view.rows) return;
  kernel(row, rows[threadIdx.y], EachLane());
}

template <class Kernel>
const char* launch_warps(const Kernel& kernel, int device, void* stream) {
  const auto blocks = static_cast<unsigned>((kernel.view.rows + warps_a_block - 1) / warps_a_block);
  cudaError_t status = cudaSetDevice(device);
  if (status == cudaSuccess) {
    run_warps<<<blocks, dim3(warp_lanes, warps_a_block), 0, static_cast<cudaStream_t>(stream)>>>(kernel);
    status = cudaGetLastError();
  }
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

bool has_code_for_gpu() {
  cudaFuncAttributes attributes;
  cudaFuncGetAttributes(&attributes, run_threads<RoundToCodes>);
  return cudaGetLastError() == cudaSuccess;
}

template <class Kernel>
const char* launch_threads(const Kernel& kernel, int64_t rows, int64_t columns, int device, void* stream) {
  // Few threads go in blocks of one warp, which spreads them over all multiprocessors.
  const unsigned width = rows * columns < (1 << 16) ? 32 : 128;
  constexpr int64_t most_rows = 65535;
  const dim3 blocks(static_cast<unsigned>((columns + width - 1) / width),
                    static_cast<unsigned>(std::min(rows, most_rows)));
  cudaError_t status = cudaSetDevice(device);
  if (status == cudaSuccess) {
    run_threads<<<blocks, width, 0, static_cast<cudaStream_t>(stream)>>>(kernel, rows, columns);
    status = cudaGetLastError();
  }
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

template const char* launch_warps(const RoundColumns&, int, void*);
template const char* launch_warps(const RoundVectors&, int, void*);
template const char* launch_threads(const Decode<float>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Decode<c10::BFloat16>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Decode<c10::Half>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const RoundToCodes&, int64_t, int64_t, int, void*);
template const char* launch_threads(const FindLargestTerm&, int64_t, int64_t, int, void*);
template const char* launch_threads(const SumGradient&, int64_t, int64_t, int, void*);
template const char* launch_threads(const AddGradient&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Harden&, int64_t, int64_t, int, void*);
template const char* launch_threads(const CountLevels&, int64_t, int64_t, int, void*);
template const char* launch_threads(const TryGrids&, int64_t, int64_t, int, void*);
template const char* launch_threads(const ImproveFactors&, int64_t, int64_t, int, void*);

}  // namespace vqround::cuda
