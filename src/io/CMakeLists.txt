find_package(CURL 7.62 REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
find_package(ZLIB REQUIRED)
pkg_check_modules(xxhash REQUIRED libxxhash>=0.8)

set(files atomic.cpp descriptor.cpp digest.cpp file.cpp file_lock.cpp memory.cpp pages.cpp)
set(text json.cpp json_dialect.cpp text_decoder.cpp text_file.cpp)
set(weights file_image.cpp pickle.cpp safetensors.cpp state_dict.cpp torch_file.cpp weights.cpp zip.cpp)
set(hub etag.cpp http.cpp hub.cpp hub_cache.cpp hub_client.cpp hub_settings.cpp hub_snapshot.cpp url.cpp)

vqround_library(io
  SOURCES ${files} ${text} ${weights} ${hub}
  LINK vqround_base CURL::libcurl OpenSSL::Crypto ZLIB::ZLIB)
set_source_files_properties(zip.cpp PROPERTIES COMPILE_DEFINITIONS ZLIB_CONST)
