import { Tokenizer as Library } from "@huggingface/tokenizers";

export interface Encoder {
  size: number;
  encode(text: string, addSpecialTokens: boolean): number[];
  idOf(piece: string): number | undefined;
  pieceOf(id: number): string | undefined;
}

export function createEncoder(definition: Record<string, unknown>): Encoder {
  const library = new Library(
    { normalizer: null, pre_tokenizer: null, post_processor: null, ...definition, decoder: null },
    {},
  );
  return {
    size: library.model?.vocab.length ?? 0,
    encode: (text, addSpecialTokens) => library.encode(text, { add_special_tokens: addSpecialTokens }).ids,
    idOf: (piece) => library.token_to_id(piece),
    pieceOf: (id) => library.id_to_token(id),
  };
}
