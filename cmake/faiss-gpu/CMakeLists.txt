# Builds the FAISS in FAISS_SOURCE with one GPU index, the flat one that k-means searches. FAISS's own build has no
# switch for the other GPU indexes, which take most of its time. scripts/setup-faiss-gpu runs this.

cmake_minimum_required(VERSION 3.22)
project(faiss_gpu LANGUAGES CXX CUDA)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(OpenMP REQUIRED COMPONENTS CXX)
find_library(lapack_library lapack REQUIRED)
find_library(blas_library blas REQUIRED)
find_library(cublas_library libcublas.so.13 HINTS ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES} REQUIRED)

set(faiss ${FAISS_SOURCE}/faiss)
file(GLOB host_sources ${faiss}/*.cpp ${faiss}/impl/*.cpp ${faiss}/invlists/*.cpp ${faiss}/utils/*.cpp ${faiss}/utils/*/*.cpp)
set(gpu_sources GpuIndex.cu GpuIndexFlat.cu GpuResources.cpp StandardGpuResources.cpp impl/BroadcastSum.cu impl/Distance.cu
                impl/FlatIndex.cu impl/IndexUtils.cu impl/L2Norm.cu impl/L2Select.cu impl/VectorResidual.cu
                utils/BlockSelectFloat.cu utils/DeviceUtils.cu utils/StackDeviceMemory.cpp utils/blockselect/*.cu)
list(TRANSFORM gpu_sources PREPEND ${faiss}/gpu/)
file(GLOB gpu_sources ${gpu_sources})

add_library(faiss STATIC ${host_sources} ${gpu_sources})
target_include_directories(faiss PUBLIC ${FAISS_SOURCE} ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_compile_definitions(faiss PRIVATE FINTEGER=int NDEBUG)
target_compile_options(faiss PRIVATE -O1 -w $<$<COMPILE_LANGUAGE:CUDA>:-Xfatbin=-compress-all>)
target_link_libraries(faiss PRIVATE OpenMP::OpenMP_CXX ${lapack_library} ${blas_library} ${cublas_library})
# Of the host's code, only this is hot in k-means.
set_source_files_properties(${faiss}/Clustering.cpp PROPERTIES COMPILE_OPTIONS -O3)

# Another version of FAISS may need more files. Then this program fails to link, and nothing is installed.
add_executable(link_check link_check.cpp)
target_link_libraries(link_check PRIVATE faiss)
target_link_options(link_check PRIVATE LINKER:--allow-shlib-undefined)

install(TARGETS faiss ARCHIVE DESTINATION lib)
install(DIRECTORY ${faiss} DESTINATION include FILES_MATCHING PATTERN *.h)
install(FILES ${FAISS_SOURCE}/LICENSE DESTINATION .)
