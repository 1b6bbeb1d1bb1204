#include "rounding/gpu_index.h"

#ifdef VQROUND_FAISS_GPU
#include <faiss/gpu/GpuIndexFlat.h>
#include <faiss/gpu/StandardGpuResources.h>
#endif

namespace vqround {

std::unique_ptr<faiss::Index> faiss_gpu_index([[maybe_unused]] int dim, [[maybe_unused]] int device) {
#ifdef VQROUND_FAISS_GPU
  // The index keeps what it needs of these. Left alone, they would reserve 1.5 GB for scratch.
  faiss::gpu::StandardGpuResources resources;
  resources.setTempMemory(size_t{256} << 20);
  resources.setPinnedMemory(0);
  faiss::gpu::GpuIndexFlatConfig config;
  config.device = device;
  return std::make_unique<faiss::gpu::GpuIndexFlatL2>(&resources, dim, config);
#else
  return nullptr;
#endif
}

bool has_faiss_gpu_index() {
#ifdef VQROUND_FAISS_GPU
  return true;
#else
  return false;
#endif
}

}  // namespace vqround
