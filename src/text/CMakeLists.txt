include(Parquet)
pkg_check_modules(TEXT_LIBRARIES REQUIRED IMPORTED_TARGET GLOBAL libpcre2-8 libutf8proc)
find_library(VQROUND_SENTENCEPIECE sentencepiece REQUIRED)

vqround_library(text
  SOURCES added_tokens.cpp bpe.cpp bpe_codec.cpp bpe_files.cpp byte_spelling.cpp corpus.cpp data_source.cpp
          detokenizer.cpp documents.cpp json_corpus.cpp json_records.cpp normalizer.cpp parquet_corpus.cpp
          parquet_rows.cpp pre_tokenizer.cpp prompts.cpp regex.cpp rows.cpp sampling.cpp sentencepiece_file.cpp tasks.cpp
          tokenizer.cpp tokenizer_config.cpp tokenizer_json.cpp unicode.cpp windows.cpp
  LINK vqround_base vqround_io)
target_link_libraries(vqround_text PRIVATE parquet PkgConfig::TEXT_LIBRARIES ${VQROUND_SENTENCEPIECE})
