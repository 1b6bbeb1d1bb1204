#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>
#include <cuda_runtime.h>

#include <algorithm>

#include "kernels/cuda/threads.h"

namespace vqround::cuda {
namespace {

template <class Kernel>
__global__ void run_threads(const Kernel kernel, int64_t rows, int64_t columns) {
  const int64_t column = static_cast<int64_t>(blockIdx.x) * blockDim.x + threadIdx.x;
  if (column >= columns) return;
  for (int64_t row = blockIdx.y; row < rows; row += gridDim.y) kernel(row, column);
}

}  // namespace

bool has_code_for_gpu() {
  cudaFuncAttributes attributes;
  cudaFuncGetAttributes(&attributes, run_threads<RoundToCodes>);
  return cudaGetLastError() == cudaSuccess;
}

template <class Kernel>
const char* launch_threads(const Kernel& kernel, int64_t rows, int64_t columns, int device, void* stream) {
  // Few threads go in blocks of one warp, which spreads them over all multiprocessors.
  const unsigned width = rows * columns < (1 << 16) ? 32 : 256;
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

template const char* launch_threads(const Decode<float>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Decode<c10::BFloat16>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Decode<c10::Half>&, int64_t, int64_t, int, void*);
template const char* launch_threads(const RoundToCodes&, int64_t, int64_t, int, void*);
template const char* launch_threads(const GatherGradient&, int64_t, int64_t, int, void*);
template const char* launch_threads(const Harden&, int64_t, int64_t, int, void*);
template const char* launch_threads(const CountLevels&, int64_t, int64_t, int, void*);
template const char* launch_threads(const TryGrids&, int64_t, int64_t, int, void*);
template const char* launch_threads(const TryGroups&, int64_t, int64_t, int, void*);
template const char* launch_threads(const SweepColumns&, int64_t, int64_t, int, void*);

}  // namespace vqround::cuda
