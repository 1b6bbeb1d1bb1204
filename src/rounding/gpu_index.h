#pragma once

#include <faiss/Index.h>

#include <memory>

namespace vqround {

/// FAISS's flat index for vectors of `dim` values on GPU `device`; null if this build's FAISS has no GPU part.
std::unique_ptr<faiss::Index> faiss_gpu_index(int dim, int device);

bool has_faiss_gpu_index();

}  // namespace vqround
