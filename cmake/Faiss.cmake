# Defines `vqround_faiss`.

find_package(OpenMP REQUIRED COMPONENTS CXX)
find_path(VQROUND_FAISS_INCLUDE faiss/Clustering.h REQUIRED)
find_library(VQROUND_FAISS_LIBRARY NAMES libfaiss.a faiss REQUIRED)
find_library(VQROUND_LAPACK_LIBRARY lapack REQUIRED)
find_library(VQROUND_BLAS_LIBRARY blas REQUIRED)

add_library(vqround_faiss INTERFACE IMPORTED)
target_include_directories(vqround_faiss INTERFACE ${VQROUND_FAISS_INCLUDE})
target_link_libraries(vqround_faiss INTERFACE ${VQROUND_FAISS_LIBRARY} libtorch ${OpenMP_CXX_LIB_NAMES})
# LibTorch must be loaded before FAISS's BLAS, or its own sgemm_ binds to that and runs many times slower.
# As a dependency of `libtorch`, the BLAS comes after it on every link line.
target_link_libraries(libtorch INTERFACE ${VQROUND_LAPACK_LIBRARY} ${VQROUND_BLAS_LIBRARY})
