pkg_check_modules(TEXT_LIBRARIES REQUIRED IMPORTED_TARGET GLOBAL libpcre2-8 libutf8proc)
find_library(VQROUND_SENTENCEPIECE sentencepiece REQUIRED)

vqround_library(tokenizer
  SOURCES added_tokens.cpp bpe.cpp bpe_codec.cpp bpe_files.cpp byte_spelling.cpp detokenizer.cpp gguf_tokenizer.cpp
          llama_class.cpp normalizer.cpp pre_tokenizer.cpp regex.cpp sentencepiece_file.cpp tekken_json.cpp tiktoken.cpp tokenizer.cpp
          tokenizer_config.cpp tokenizer_json.cpp unicode.cpp word_splits.cpp
  LINK vqround_weights)
target_link_libraries(vqround_tokenizer PRIVATE PkgConfig::TEXT_LIBRARIES ${VQROUND_SENTENCEPIECE})
