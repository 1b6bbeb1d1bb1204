// Uses what vqround uses of FAISS. It is linked, and never run.
#include <faiss/Clustering.h>
#include <faiss/gpu/GpuIndexFlat.h>
#include <faiss/gpu/StandardGpuResources.h>

int main() {
  faiss::gpu::StandardGpuResources resources;
  faiss::gpu::GpuIndexFlatL2 index(&resources, 1);
  const float point = 0;
  faiss::Clustering(1, 1).train(1, &point, index);
}
